from reactorkit.cli import console_script

console_script()
