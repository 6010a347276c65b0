"""The integration of equations: a driver that gives verdicts, over steppers that only take steps."""
