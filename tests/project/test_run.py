"""The choices of ./run, in a copy of the checkout, with installers that only keep a log."""

import os
import re
import shutil
import signal
import subprocess
import sys

import pytest

import dolfinx_fracpow
from helpers import ROOT

pytestmark = [
    pytest.mark.serial,
    pytest.mark.skipif(not (ROOT / "run").exists(), reason="the image has no ./run"),
]
SYSTEM_COMMANDS = "bash basename cat cksum cp dirname flock mkdir perl rm tail touch tr"
# While the pipe `gate` exists, an installer says that it has begun and waits for a line from it.
INSTALL = """
if [ -p "$HOME/gate" ]; then echo begun >"$HOME/begun"; read -r _ <"$HOME/gate"; fi
if [ -e "$HOME/offline" ]; then echo "no network"; exit 1; fi
"""
CONDA = f"""
prefix=$5
echo "${{0##*/}} ${{7##*/}}" >>"$HOME/installs"
mkdir "$prefix" || exit
{INSTALL}
mkdir -p "$prefix/etc/conda/activate.d"
echo 'export ACTIVATED=yes$UNSET' >"$prefix/etc/conda/activate.d/mpi.sh"
"""
PYTHON = f"""
case "$1 $2" in
"- "*) [ "${{ACTIVE:-}}" = complex ] || [ "${{ACTIVE:-}}" = "$3" ] ;;
"-m venv") mkdir -p "$3/bin"; cp "$0" "$3/bin/python"; cp "$0" "$3/bin/pip" ;;
"-m pip") echo "pip ${{*:4}}" >>"$HOME/installs"; {INSTALL} ;;
esac
"""
WHERE = ["bash", "-c", 'echo "${PATH%%:*} ${ACTIVATED:-no}"']


class Machine:
    def __init__(self, home):
        self.home, self.bin, self.root = home, home / "bin", home / "clone"
        self.bin.mkdir()
        self.root.mkdir()
        for name in ("run", "environment.yml", "environment-complex.yml", "pyproject.toml"):
            shutil.copy(ROOT / name, self.root)
        for path in filter(None, map(shutil.which, SYSTEM_COMMANDS.split())):
            (self.bin / os.path.basename(path)).symlink_to(path)
        for name, body in {"python3": PYTHON, "cc": "", "uname": "echo Linux x86_64"}.items():
            self.add(name, body)

    def add(self, name, body=CONDA):
        (self.bin / name).write_text(f"#!{shutil.which('bash')}\n{body}")
        (self.bin / name).chmod(0o755)

    def start(self, command=WHERE, **variables):
        return subprocess.Popen(
            [self.root / "run", *command],
            cwd=self.home,
            env={"PATH": str(self.bin), "HOME": str(self.home), **variables},
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )

    def start_installing(self):
        """Return a ./run that is in the middle of its install."""
        os.mkfifo(self.home / "gate")
        os.mkfifo(self.home / "begun")
        process = self.start()
        assert (self.home / "begun").read_text() == "begun\n"
        return process

    def finish(self, process):
        """Return the head of the command's path, and whether the environment was activated."""
        output, self.said = process.communicate(timeout=60)
        assert process.returncode == 0, self.said
        return output.strip().replace(f"{self.root}/", "").replace(f"{self.home}/", "~/")

    def run(self, **variables):
        return self.finish(self.start(**variables))

    def refusal(self, **variables):
        process = self.start(**variables)
        output, errors = process.communicate(timeout=60)
        assert (process.returncode, output) == (1, "")
        return errors

    @property
    def installs(self):
        log = self.home / "installs"
        return log.read_text().replace(str(self.root), ".").splitlines() if log.exists() else []


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path.resolve())


ACTIVE, CONDA_FORGE, WHEEL = "~/bin no", ".conda/environment/bin yes", ".venv/bin no"
COMPLEX = {"FRACPOW_SCALAR": "complex"}
PIP = "pip --editable .[binary,dev]"


@pytest.mark.parametrize(
    ("tools", "variables", "place", "installs"),
    [
        ("micromamba", {"ACTIVE": "real"}, ACTIVE, []),
        ("micromamba", {"ACTIVE": "complex", **COMPLEX}, ACTIVE, []),
        ("conda mamba micromamba", {}, CONDA_FORGE, ["micromamba environment.yml"]),
        ("conda mamba", {}, CONDA_FORGE, ["mamba environment.yml"]),
        ("conda", {}, CONDA_FORGE, ["conda environment.yml"]),
        ("", {}, WHEEL, [PIP]),
        ("conda", {"ACTIVE": "real", "FRACPOW_VENV": "my/venv"}, "~/my/venv/bin no", [PIP]),
        (
            "conda",
            {"ACTIVE": "real", "FRACPOW_ENVIRONMENT": "clone/environment.yml"},
            CONDA_FORGE,
            ["conda environment.yml"],
        ),
        (
            "conda",
            {"ACTIVE": "real", **COMPLEX},
            ".conda/environment-complex/bin yes",
            ["conda environment-complex.yml"],
        ),
        ("", COMPLEX, ".venv-complex/bin no", ["pip --editable .[binary-complex,dev]"]),
    ],
)
def test_the_order_of_choices(machine, tools, variables, place, installs):
    for tool in tools.split():
        machine.add(tool)
    assert machine.run(**variables) == place
    assert bool(re.search(r"takes about.*installed in \d+ s", machine.said, re.S)) == bool(installs)
    assert (machine.run(**variables), machine.said) == (place, "")
    assert machine.installs == installs


@pytest.fixture(params=[CONDA_FORGE, WHEEL], ids=["conda", "wheel"])
def place(request, machine):
    if request.param == CONDA_FORGE:
        machine.add("micromamba")
    return request.param


def test_an_interrupted_install_is_made_again(machine, place):
    process = machine.start_installing()
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    (machine.home / "gate").unlink()
    assert machine.run() == place
    _, second = machine.installs
    assert ("--ignore-installed" in second) == (place == WHEEL)


@pytest.mark.parametrize("locker", ["flock", "perl"])
def test_two_commands_at_once_install_once(machine, place, locker):
    if not (machine.bin / locker).exists():
        pytest.skip(f"needs {locker}")
    if locker == "perl":
        (machine.bin / "flock").unlink(missing_ok=True)
    first, second = machine.start_installing(), machine.start()
    said = second.stderr.readline()
    (machine.home / "gate").write_text("go on\n")
    assert "waiting for the install" in said
    assert machine.finish(first) == machine.finish(second) == place
    assert len(machine.installs) == 1


def test_a_failed_install_says_why_and_is_tried_again(machine, place):
    (machine.home / "offline").touch()
    assert "failed: no network" in machine.refusal()
    (machine.home / "offline").unlink()
    assert machine.run() == place


def test_new_requirements_are_installed(machine, place):
    machine.run()
    with (machine.root / ("pyproject.toml" if place == WHEEL else "environment.yml")).open(
        "a"
    ) as f:
        f.write("# More\n")
    assert machine.run() == place
    assert len(machine.installs) == 2


def test_a_moved_clone_gets_a_new_environment_with_no_space_in_its_path(machine):
    machine.add("conda")
    machine.run()
    machine.root = machine.root.rename(machine.home / "moved")
    assert (machine.run(), len(machine.installs)) == (CONDA_FORGE, 2)
    machine.root = machine.root.rename(machine.home / "a clone")
    assert re.fullmatch(r"~/.local/share/dolfinx-fracpow/\S+/environment/bin yes", machine.run())


def test_a_finished_environment_needs_no_conda_tool(machine):
    machine.add("mamba")
    machine.run()
    (machine.bin / "mamba").unlink()
    assert machine.run() == CONDA_FORGE


def test_the_command_keeps_its_status_and_holds_no_lock(machine, place):
    process = machine.start(["bash", "-c", "{ true >&9; } 2>/dev/null || exit 7"])
    process.communicate(timeout=60)
    assert process.returncode == 7


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"FRACPOW_SCALAR": "Complex"}, "real or complex"),
        ({"FRACPOW_ENVIRONMENT": "missing.yml"}, "is no file"),
        ({"FRACPOW_ENVIRONMENT": "clone/environment.yml"}, "found no micromamba"),
        ({"CC": "missing"}, "needs a C compiler"),
    ],
)
def test_refusals(machine, variables, message):
    assert message in machine.refusal(**variables)
    assert machine.installs == []


def test_this_stack_counts_as_active(machine):
    (machine.root / "dolfinx_fracpow").symlink_to(ROOT / "dolfinx_fracpow")
    machine.add("python3", f'exec "{sys.executable}" "$@"')
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("FRACPOW_")}
    path = os.pathsep.join([str(machine.bin), os.environ["PATH"]])
    machine.add("micromamba")
    assert machine.run(**inherited | {"PATH": path, "HOME": str(machine.home)}) == ACTIVE


def test_the_environment_and_the_recipe_follow_pyproject():
    def requirements(key):
        line = re.search(rf"^{key} = (.*)", (ROOT / "pyproject.toml").read_text(), re.M)[1]
        return re.findall(r'"([^"]+)"', line)

    linters = [each for each in requirements("dev") if each.startswith(("mypy", "ruff"))]
    assert (
        re.findall(r"- ((?:mypy|ruff).*)", (ROOT / "environment.yml").read_text(), re.M) == linters
    )
    recipe = (ROOT / "recipe" / "recipe.yaml").read_text()
    assert [
        each for each in requirements("dependencies") if each.replace(">", " >") not in recipe
    ] == []
    assert f'version: "{dolfinx_fracpow.__version__}"' in recipe
