"""Every benchmark in turn. One that needs a suite, a file of JSON lines, runs when it is given that file."""

import argparse
import subprocess
import sys
from pathlib import Path

ALWAYS = ["speed.py", "events.py", "own_method.py", "arrays.py", "equilibria.py", "continuation_peer.py"]
# For each suite, the commands that take its path as their last argument.
SUITES = {
    "global": ["global_suite.py", "global_suite.py --shift 0"],
    "constrained": ["constrained_suite.py"],
    "globallib": ["applications_suite.py"],
    "dynamics": ["dynamics_suite.py"],
    "rates": ["rates_suite.py"],
    "regions": ["regions_suite.py"],
    "noise": ["noise_suite.py"],
    "nist": ["fit_suites.py --nist"],
    "odefit": ["fit_suites.py --odes"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", type=Path, metavar="FOLDER", help="holds each suite as NAME.jsonl")
    for name in SUITES:
        parser.add_argument(f"--{name}-suite", metavar="FILE", dest=name)
    arguments = parser.parse_args()
    in_folder = {path.stem: path for path in arguments.suites.glob("*.jsonl")} if arguments.suites else {}
    commands = [[script] for script in ALWAYS]
    for name, lines in SUITES.items():
        if path := getattr(arguments, name) or in_folder.get(name):
            commands += [[*line.split(), str(path)] for line in lines]
    for script, *options in commands:
        print(f"\n== {script}", *options, flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(script), *options], check=True)


if __name__ == "__main__":
    main()
