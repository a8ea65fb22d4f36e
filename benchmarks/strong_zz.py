"""Coverage on a device with 60 kHz of ZZ, which it states or does not state."""

from benchmarks import devices
from benchmarks.measure import at_most, covers, repeat, rms


def rows():
    own = {"backends_file": devices.MORE_BACKENDS}
    for make in (devices.bell, devices.generic, devices.amplitude, devices.hydrogen):
        weak, unstated, stated = (
            repeat(devices.trial, 60, make, own | {"backend": name})
            for name in ("realistic_kingston", "unstated_zz", "stated_zz")
        )
        name = f"{make.__name__}, 60 kHz"
        yield covers(f"{name} unstated, RMSE {rms(unstated[0]):.1e}: coverage", unstated[1], 0.9)
        yield at_most(f"{name} unstated: runs that warn", unstated[2].mean(), 0.25, "{:.0%}")
        yield at_most(f"{name} stated: RMSE over that at 3 kHz", rms(stated[0]) / rms(weak[0]), 2)
