"""Install the package in new environments outside the checkout, and use it as a stranger would.

`python tests/check_package.py --full` also installs the notebooks extra, runs `rarely reproduce`
and compares what it writes with the committed results.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from compare_results import differences

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
USE = """
import sys, pathlib, rarely
assert not {"matplotlib", "pandas", "IPython"} & set(sys.modules)
home = pathlib.Path(rarely.__file__).parent
assert "site-packages" in home.parts and (home / "py.typed").exists()
assert len(list(home.glob("compendium/bundle/notebooks/*.ipynb"))) == int(sys.argv[1])
estimate = rarely.Overflow(rarely.Network.tandem(0.05, [0.5, 0.45]), 1000).estimate(rng=0)
assert abs(estimate.value / rarely.LogFloat("4.577e-953") - 1) < 4 * estimate.relative_error
"""


def check(folder, full):
    def run(*command, status=0):
        done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
        assert done.returncode == status, f"{command}\n{done.stdout}\n{done.stderr}"
        return done.stdout + done.stderr

    def install(*what):
        run(python, "-m", "pip", "install", "-c", (ROOT / "requirements.lock").as_uri(), *what)

    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    (wheel,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    run(sys.executable, "-m", "venv", "env")
    python, rarely = folder / "env/bin/python", folder / "env/bin/rarely"
    for source in [wheel, sdist, *[f"git+{ROOT.as_uri()}"] * (ROOT / ".git").exists()]:
        run(python, "-m", "pip", "uninstall", "-y", "rarely")
        install(source)
        run(python, "-c", USE, str(len(list(ROOT.glob("notebooks/*.ipynb")))))
        assert "rarely" in run(rarely, "--version")
        print(
            f"installed and used {Path(source).name if source in (wheel, sdist) else 'the git URL'}"
        )
    assert "[notebooks]" in run(rarely, "reproduce", "the book", status=2)
    if full:
        install("--force-reinstall", "--no-deps", wheel)
        install(f"{wheel}[notebooks]")
        run(rarely, "reproduce", "the book")
        assert not (faults := list(differences(ROOT, folder / "the book"))), faults
        assert "overwritten" in run(rarely, "reproduce", "the book", status=2)
        print("rarely reproduce gave the committed results")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="with space ") as name:
        check(Path(name), full="--full" in sys.argv)
