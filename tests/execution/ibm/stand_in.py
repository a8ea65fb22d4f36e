"""A stand-in for IBM's REST service, on loopback.

It decodes what the real client sends, refuses what breaks a device's target or the published
limits, and simulates the rest without noise. `faults` makes requests go wrong.

As IBM's documentation says, it runs a job in chunks, cycles through a chunk's circuits within each
shot, and reports the chunks. `detuning` and `pulse_error` give its qubits errors that vary in time.
"""

import base64
import json
import re
import sys
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlparse

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor import version_2_0 as schema
from qiskit.circuit import Measure, Parameter, ParameterExpression
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import fake_provider
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.options_models import SimulatorOptions
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

TOKEN = "dummy-token-4f9a"
INSTANCE = "crn:v1:bluemix:public:quantum-computing:us-east:a/0:0::"
PAID = "crn:v1:bluemix:public:quantum-computing:us-east:a/0:1::"
# name: (fake device, queue). The shortest queue is on the device without if_else.
DEVICES = {
    "ibm_lima": ("FakeLimaV2", 1),
    "ibm_lagos": ("FakeLagosV2", 4),
    "ibm_kingston": ("FakeKingston", 9),
    "ibm_berlin": ("FakeBerlin", 0),
    "ibm_fractional": ("FakeFractionalBackend", 2),
    "mock_lima": ("FakeLimaV2", 0),
}
MAX_EXECUTIONS = 10_000_000
MAX_SECONDS, SUBMISSIONS_A_WINDOW = 3 * 3600, 5
MAX_INSTRUCTIONS = 26_800_000
# On real jobs, the field `usage_estimation` has been 1.5 to 15 times the charge.
ESTIMATE_OVER_CHARGE = 5
JOB_OVERHEAD = 3
WEIGHTS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "reset": 17}


@cache
def fake(name):
    return getattr(fake_provider, DEVICES[name][0])()


def access_token():
    claims = {"iat": int(time.time()), "exp": int(time.time()) + 3600}
    parts = ({"alg": "none", "typ": "JWT"}, claims)
    encoded = [base64.urlsafe_b64encode(json.dumps(p).encode()).decode().rstrip("=") for p in parts]
    return ".".join([*encoded, "c2ln"])


@dataclass
class Fault:
    """Answer matching requests with `reply`: a status, "drop", "empty" or a function to call."""

    route: str
    reply: object
    times: int = 1
    after_acting: bool = False
    skip: int = 0


@dataclass
class StoredJob:
    request: dict
    program: object
    state: dict = field(default_factory=lambda: {"status": "Completed"})
    billed: float = 0


class StandIn(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.jobs, self.faults, self.requests = {}, [], []
        self.devices = ["ibm_lima", "ibm_lagos"]
        self.usage, self.next_states = {}, []
        # Those of a second instance, which only an account that lists it can reach.
        self.paid_devices, self.paid_usage = [], {}
        self.pending_bills = self.largest_request = 0
        self.on_submit = lambda: None
        self.window, self.submitted_at = 0.0, []
        # The most circuits in one chunk. IBM does not publish its own limit.
        self.chunk_limit = 300
        # Functions of time, which job n spends from n to n + 1. They give Hz and radians.
        self.detuning = self.pulse_error = None
        self.faulty_qubits, self.dead_couplers, self.calibrations = set(), set(), {"cal-1"}
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    @property
    def environment(self):
        address = f"http://127.0.0.1:{self.server_port}"
        return {
            "QISKIT_IBM_TOKEN": TOKEN,
            "QISKIT_IBM_INSTANCE": INSTANCE,
            # The client rewrites the host of any address without this word.
            "QISKIT_IBM_URL": f"{address}/experimental",
            "IAM_URL": address,
            "QISKIT_FUNCTIONS_EXPERIMENTAL": "1",
            "USAGE_DATA_OPT_OUT": "True",
        }

    def handle_error(self, request, client_address):
        if not isinstance(sys.exc_info()[1], ConnectionError):  # clients are killed on purpose
            super().handle_error(request, client_address)

    def answer(self, route, query, body, instance=INSTANCE):
        method, path = route.split()
        parts = path.strip("/").split("/")
        if route == "POST /identity/token":
            return 200, {"access_token": access_token()}
        if route == "GET /instances/usage":
            return 200, self.usage_of(instance)
        if parts[0] == "sessions":
            return 200, {"id": "batch-1"}
        if parts[0] == "backends":
            if set(query.get("calibration_id", [])) - self.calibrations:
                return 404, {"errors": [{"message": "no such calibration"}]}
            return 200, self._describe_devices(instance, *parts[1:])
        if route == "POST /jobs":
            return self._submit(json.loads(body) | {"instance": instance})
        if route == "GET /jobs":
            wanted = set(query.get("tags", []))
            found = [
                self._describe(i)
                for i, j in self.jobs.items()
                if wanted <= {*j.request["tags"]}
                and j.request.get("instance", instance) == instance
            ]
            return 200, {"jobs": found, "count": len(found)}
        if parts[0] != "jobs" or parts[1] not in self.jobs:
            return 404, {"errors": [{"message": "not found"}]}
        job = self.jobs[parts[1]]
        if job.request.get("instance", instance) != instance:
            return 404, {"errors": [{"message": "not found"}]}
        if parts[2:] == ["metrics"]:
            self.pending_bills -= 1
            status = "pending" if self.pending_bills >= 0 else "completed"
            return 200, {"usage": {"status": status, "qpu_charge_time_seconds": job.billed}}
        if method == "POST":
            if job.state["status"] not in ("Queued", "Running"):
                return 409, {"errors": [{"message": "the job has ended"}]}
            job.state = {"status": "Cancelled"}
            return 200, {}
        if len(parts) == 2:
            return 200, self._describe(parts[1])
        return 200, self._simulate(parts[1]) if job.state["status"] == "Completed" else "it broke"

    def usage_of(self, instance):
        return self.paid_usage if instance == PAID else self.usage

    def _describe_devices(self, instance, name=None, part=None):
        if name is None:
            status = {"name": "online"}
            devices = [
                {
                    "name": n,
                    "status": status,
                    "class": "mock" if n.startswith("mock") else "real",
                    "qubits": fake(n).num_qubits,
                    "queue_length": DEVICES[n][1],
                }
                for n in (self.paid_devices if instance == PAID else self.devices)
            ]
            return {"devices": devices}
        if part == "status":
            return {"state": True, "status": "active", "length_queue": DEVICES[name][1]}
        file = fake(name).conf_filename if part == "configuration" else fake(name).props_filename
        content = json.loads(Path(fake(name).dirname, file).read_text()) | {"backend_name": name}
        if part == "properties":
            stamp = {"date": content["last_update_date"], "unit": ""}
            for qubit in self.faulty_qubits:
                content["qubits"][qubit].append(stamp | {"name": "operational", "value": 0})
            for gate in content["gates"]:
                if frozenset(gate["qubits"]) in self.dead_couplers:
                    next(x for x in gate["parameters"] if x["name"] == "gate_error")["value"] = 1
        return content

    def _describe(self, job_id):
        job = self.jobs[job_id]
        fields = {"backend": job.request["backend"], "tags": job.request["tags"]}
        seconds = seconds_of(job.request, job.program)
        fields["estimated_running_time_seconds"] = ESTIMATE_OVER_CHARGE * seconds
        return {"id": job_id, "program": {"id": "executor"}, "state": job.state, **fields}

    def _submit(self, request):
        self.on_submit()
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]
        program, _ = converter.decoder(converter.model.model_validate(request["params"]))
        if reason := objection(request, program):
            return 400, {"errors": [{"message": reason}]}
        sizes = np.array([item.size() for item in program.items])
        if sum(sizes // sizes.min()) > self.chunk_limit:
            return 400, {"errors": [{"message": "too many circuits in the smallest chunk"}]}
        if (
            sum(time.monotonic() - x < self.window for x in self.submitted_at)
            >= SUBMISSIONS_A_WINDOW
        ):
            return 429, {"errors": [{"message": "too many requests"}]}
        if request.get("calibration_id") not in {None, *self.calibrations}:
            return 400, {"errors": [{"message": "no such calibration"}]}
        self.submitted_at.append(time.monotonic())
        job_id = f"job{len(self.jobs)}"
        self.jobs[job_id] = StoredJob({"tags": [], **request}, program)
        if self.next_states:
            self.jobs[job_id].state = self.next_states.pop(0)
        self._charge(self.jobs[job_id])
        return 200, {"id": job_id, "backend": request["backend"]}

    def _charge(self, job):
        if job.request["backend"].startswith("mock"):  # a dry run is priced, and is free
            job.billed = seconds_of(job.request, job.program)
            return
        usage = self.usage_of(job.request.get("instance"))
        seconds, spent = (
            seconds_of(job.request, job.program),
            usage.get("usage_consumed_seconds", 0),
        )
        allowed = min(job.request.get("cost") or MAX_SECONDS, MAX_SECONDS)
        steps = ((x.circuit, step) for x in job.program.items for step in x.circuit.data)
        used = {
            own.find_bit(q).index
            for own, step in steps
            if step.name != "barrier"
            for q in step.qubits
        }
        if spent >= usage.get("usage_limit_seconds", np.inf):
            job.state = {"status": "Queued"}
            return
        if seconds > allowed:
            job.state = {"status": "Cancelled", "reason": "RAN TOO LONG", "reason_code": 1305}
        elif used & self.faulty_qubits:
            job.state = {"status": "Failed", "reason": "a faulty qubit"}
        job.billed = min(seconds, allowed)
        usage["usage_consumed_seconds"] = spent + job.billed

    def _simulate(self, job_id):
        program = self.jobs[job_id].program
        for item in program.items:
            if hasattr(item, "samplex"):
                item.samplex.finalize()
            for place, step in enumerate(item.circuit.data):
                if step.name == "measure_2":  # Aer knows only the plain measurement
                    item.circuit.data[place] = step.replace(operation=Measure())
        seed = int(np.random.default_rng(int(job_id[3:])).integers(2**40))
        options = SimulatorOptions(seed_simulator=seed, angle_decimals=15)
        chunks = chunks_of(program, self.chunk_limit)
        if self.detuning or self.pulse_error:
            times = [int(job_id[3:]) + each for each in shot_times(chunks, program.shots)]
            tick = fake(self.jobs[job_id].request["backend"]).dt
            rng = np.random.default_rng(seed)
            results = [
                self._with_errors(item, own_times, tick, rng)
                for item, own_times in zip(program.items, times, strict=True)
            ]
        else:
            results = run_quantum_program(AerSimulator(), program, options)
        items = [
            schema.QuantumProgramResultItemModel(
                results={k: CompressedTensorModel.from_numpy(item[k]) for k in item},
                metadata=schema.ItemMetadataModel(),
            )
            for item in results
        ]
        sent = self.jobs[job_id].request["params"]["quantum_program"]
        return schema.QuantumProgramResultModel(
            data=items,
            metadata=schema.MetadataModel(chunk_timing=chunk_timing(chunks, program)),
            passthrough_data=sent["passthrough_data"],
            semantic_role=sent["semantic_role"],
        ).model_dump_json()

    def _with_errors(self, item, times, tick, rng):
        """Simulate a circuit of one-qubit gates, each shot with the errors of its own time."""
        circuit = item.circuit
        columns = dict(zip(circuit.parameters, item.circuit_arguments.T, strict=True))
        zero = np.array([np.ones(times.shape), np.zeros(times.shape)], complex)
        states = dict.fromkeys(circuit.qubits, zero)
        bits = {each.name: np.zeros((*times.shape, len(each)), bool) for each in circuit.cregs}
        for step in circuit.data:
            if step.name == "barrier":
                continue
            (qubit,) = step.qubits
            up, down = states[qubit]
            if step.name == "measure":
                ((register, index),) = circuit.find_bit(step.clbits[0]).registers
                bits[register.name][..., index] = rng.random(times.shape) < abs(down) ** 2
            elif step.name == "delay":
                hertz = self.detuning(times) if self.detuning else 0
                down = down * np.exp(-2j * np.pi * hertz * step.params[0] * tick)
            elif step.name == "rz":
                angle = columns.get(step.params[0], step.params[0])
                down = down * np.exp(1j * np.reshape(angle, (-1, 1)))
            else:
                error = self.pulse_error(times) if self.pulse_error else 0
                half = {"sx": 1, "x": 2}[step.name] * (np.pi / 2 + error) / 2
                cos, sin = np.cos(half), -1j * np.sin(half)
                up, down = cos * up + sin * down, sin * up + cos * down
            states[qubit] = np.array([up, down])
        return bits


def chunks_of(program, limit):
    """The sets of each item in each chunk, by the rule of IBM's draft guide: [chunk, item]."""
    sizes = np.array([item.size() for item in program.items])
    smallest = sizes // sizes.min()
    full = smallest * (limit // smallest.sum())
    ends = np.minimum(np.outer(np.arange(max(-(-sizes // full)) + 1), full), sizes)
    return np.diff(ends, axis=0)


def shot_times(chunks, shots):
    """For each item, the share of the job that has passed at each [set, shot]."""
    times, done = [[] for _ in chunks.T], 0
    for chunk in chunks:
        executions = done + np.arange(shots * chunk.sum()).reshape(shots, -1).T
        done += executions.size
        # The items run in reverse, since the service promises no order.
        for own, part in zip(times[::-1], np.split(executions, chunk[::-1].cumsum()), strict=False):
            own.append(part)
    return [(np.concatenate(own) + 0.5) / done for own in times]


def chunk_timing(chunks, program):
    start, spans = datetime(2026, 1, 1, tzinfo=UTC), []
    for chunk, ends in zip(chunks.tolist(), chunks.cumsum(axis=0).tolist(), strict=True):
        parts = [
            schema.ChunkPart(
                idx_item=index,
                size=size,
                permutation=list(range(len(program.items[index].shape))),
                element_range=(end - size, end, 1),
            )
            for index, (size, end) in enumerate(zip(chunk, ends, strict=True))
            if size
        ]
        stop = start + timedelta(milliseconds=sum(chunk) * program.shots / 4)
        spans.append(schema.ChunkSpan(start=start, stop=stop, parts=parts))
        start = stop
    return spans


def control_instructions(program):
    """The instructions of the busiest qubit, in all of a job's parameter sets."""
    totals = Counter()
    for item in program.items:
        for step in item.circuit.data:
            for qubit in step.qubits:
                totals[item.circuit.find_bit(qubit).index] += item.size() * WEIGHTS.get(
                    step.name, 5
                )
    return max(totals.values())


def seconds_of(request, program):
    pause = getattr(fake(request["backend"]).configuration(), "default_rep_delay", None) or 250e-6
    if (chosen := request["params"]["options"].get("rep_delay")) is not None:
        pause = chosen
    return JOB_OVERHEAD + pause * sum(item.size() for item in program.items) * program.shots


def objection(request, program):
    tags = request.get("tags", [])
    if len(tags) > 8 or any(len(tag) > 86 for tag in tags):
        return "too many tags, or too long"
    if sum(item.size() for item in program.items) * program.shots > MAX_EXECUTIONS:
        return "too many executions"
    if (request.get("cost") or 0) > MAX_SECONDS:
        return "max_execution_time is past three hours"
    if (pause := request["params"]["options"].get("rep_delay")) is not None:
        shortest, longest = fake(request["backend"]).configuration().rep_delay_range
        if not shortest <= pause <= longest + 1e-12:
            return "rep_delay is out of range"
    if control_instructions(program) > MAX_INSTRUCTIONS:
        return "too many instructions"
    for item in program.items:
        if reason := is_isa_circuit(item.circuit, fake(request["backend"]).target):
            return reason
        for instruction in item.circuit.data:
            if any(
                isinstance(p, ParameterExpression) and not isinstance(p, Parameter)
                for p in instruction.params
            ):
                return "a parameter expression"
            for block in getattr(instruction.operation, "blocks", ()):
                if block.num_parameters or {"if_else", "measure", "reset"} & set(block.count_ops()):
                    return "a branch must be flat and constant"
    return None


class Handler(BaseHTTPRequestHandler):
    def serve(self):
        url = urlparse(self.path)
        route = f"{self.command} {url.path.removeprefix('/experimental')}"
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(route)
        self.server.largest_request = max(self.server.largest_request, len(body))
        fault = next(
            (f for f in self.server.faults if f.times and re.fullmatch(f.route, route)), None
        )
        if fault and fault.skip:
            fault.skip, fault = fault.skip - 1, None
        if fault is None or fault.after_acting:
            status, content = self.server.answer(
                route, parse_qs(url.query), body, self.headers.get("Service-CRN")
            )
        if fault is not None:
            fault.times -= 1
            if callable(fault.reply):
                fault.reply()
            if callable(fault.reply) or fault.reply == "drop":
                return
            # A careless server repeats the secrets that it was sent.
            echo = f"refused {TOKEN} with {self.headers.get('Authorization')}"
            status, content = (
                (200, "") if fault.reply == "empty" else (fault.reply, {"error": echo})
            )
        payload = (content if isinstance(content, str) else json.dumps(content)).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(payload)))
        self.end_headers()
        self.wfile.write(payload)

    do_GET = do_POST = do_PATCH = do_DELETE = serve

    def log_message(self, *arguments):
        pass
