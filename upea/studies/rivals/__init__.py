"""Published methods that studies compare with upea: their schedules, estimators and experiment."""
