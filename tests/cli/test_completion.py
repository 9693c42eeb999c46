import os
import shlex
import subprocess

from support.programs import KIKU, require_programs

BASH_SCRIPT = """
kiku --install-completion >&2
source ~/.bashrc
tab() {
    COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
    $(complete -p kiku | sed 's/.* -F //')
    echo "${COMPREPLY[*]}"
}
tab kiku dic
tab kiku listen --format j
"""


def test_bash_completes_commands_and_choices(tmp_path):
    require_programs("bash")
    (tmp_path / "kiku").write_text(f'#!/bin/sh\nexec {shlex.join(KIKU)} "$@"\n')
    (tmp_path / "kiku").chmod(0o755)
    env = {**os.environ, "HOME": str(tmp_path), "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    completions = subprocess.check_output(["bash", "-c", BASH_SCRIPT], env=env, text=True)
    assert completions.splitlines() == ["dictate", "jsonl"]
