"""Print the oldest version of each dependency that setup.cfg allows, as constraints for pip."""

from configparser import ConfigParser

config = ConfigParser()
config.read("setup.cfg", encoding="utf-8")
for requirement in (config["options"]["install_requires"] + config["options.extras_require"]["fast"]).split():
    print(requirement.replace(">=", "=="))
