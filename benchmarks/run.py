"""The whole benchmark: speed, equilibria and, given their suites, global and constrained minimisation."""

import argparse
import subprocess
import sys
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--global-suite", metavar="FILE", help="box-constrained problems, as JSON lines")
    parser.add_argument("--constrained-suite", metavar="FILE", help="constrained problems, as JSON lines")
    arguments = parser.parse_args()
    commands = [["speed.py"], ["equilibria.py"]]
    if suite := arguments.global_suite:
        commands += [["global_suite.py", suite], ["global_suite.py", suite, "--shift", "0"]]
    if suite := arguments.constrained_suite:
        commands += [["constrained_suite.py", suite]]
    for script, *options in commands:
        print(f"\n== {script}", *options, flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(script), *options], check=True)


if __name__ == "__main__":
    main()
