"""Every example in the README and the manual runs, on simulated files."""

import gzip
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest

from tests.helpers import ROOT, data, genes
from tests.study import Study

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# .ci/run itself makes and installs, so here those commands only say what they would do.
# srun is played by two local processes with Slurm's variables.
SHELL = """
make() { command make --dry-run -C "$CHECKOUT" "$@"; }
pip() { (cd "$CHECKOUT" && python -m pip "$@" --dry-run --no-deps); }
srun() {
  export SLURM_JOB_ID=$$ SLURM_STEP_NODELIST=localhost SLURM_NTASKS=2 SLURM_LOCALID=0
  SLURM_PROCID=1 "$@" &
  SLURM_PROCID=0 "$@"
  wait $!
}
"""


@pytest.fixture
def user_settings():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def downloads(tmp_path, monkeypatch):
    """The files that the manual names."""
    monkeypatch.chdir(tmp_path)
    x = genes("skewed", count=30, donors=200, tissues=5)[0]
    study = Study(x, tmp_path, ["Kidney", "Liver", "Lung", "Spleen", "Testis"])
    study.matrix.loc[0, "Description"] = "ISG15"
    Path("gene_tpm.gct.gz").write_bytes(gzip.compress(study.gct()[0].read_bytes()))
    study.samples.rename("SampleAttributesDS.txt")
    for bed in study.bed():
        Path(f"{bed}.gz").write_bytes(gzip.compress(bed.read_bytes()))
    for seed, tissue in enumerate(study.ids):
        study.covariates(f"{tissue}.v8", data(200, 2, seed))
    counts = study.matrix.copy()
    counts.iloc[:, 2:] = (50 * counts.iloc[:, 2:]).round()
    rats = study.cells.set_axis(["sample", "rat", "muscle"], axis=1).query(
        "'Liver' <= muscle <= 'Lung'"
    )
    number = rats.rat.str[-1].astype(int)
    rats.assign(sex=number % 2, training=number % 3).to_csv("rat_samples.csv", index=False)
    for name, (_, part) in zip(("GN", "VL"), rats.groupby("muscle"), strict=True):
        counts[["Name", *part["sample"]]].to_csv(f"rat_{name}_counts.csv.gz", index=False)
    brains = study.cells.set_axis(["sample", "donor", "region"], axis=1)
    brains["rin"] = data(len(brains), 1)[:, 0]
    brains.replace({"Testis": "TCx", "Spleen": "FWM"}).to_csv("brain_samples.csv", index=False)
    donors = {"sex": ["F", "M"] * 100, "dementia": ["Dementia"] * 80 + ["No Dementia"] * 120}
    pd.DataFrame(donors, study.donors).to_csv("brain_donors.csv", index_label="donor")
    named = dict(enumerate(["GFAP", "AQP4", "PLP1", "MOBP", "NOSTRIN"]))
    fpkm = study.matrix.iloc[:, 2:].rename(index=lambda i: named.get(i, f"G{i}"))
    fpkm.to_csv("brain_fpkm.csv.gz", index_label="gene")
    study.write("counts.csv", counts, sep=",")
    study.write("design.csv", study.cells.set_axis(["run", "mouse", "diet"], axis=1), sep=",")
    pd.DataFrame(x[0], study.donors, study.tissues).to_csv("gene.csv")
    pd.DataFrame(data(20, 40)).add_prefix("g").to_csv("arrays.csv", index=False)


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text()], ids=lambda p: p.name)
def test_examples_of_a_page(page, user_settings, downloads, tmp_path_factory):
    env = os.environ | {
        "CHECKOUT": str(ROOT),
        "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]),
        "XDG_CACHE_HOME": str(tmp_path_factory.getbasetemp()),
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    names = {}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", page.read_text(), re.DOTALL):
        assert language in ("python", "bash")
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            continue
        command = ["bash", "-ec", SHELL + code]
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
        for output in re.findall(r"(?:-o|--plot|--edges) (\S+)", code):
            assert Path(output).exists(), output


def test_the_benchmarks_take_the_flags_that_the_manual_gives_them():
    text = "".join(page.read_text() for page in PAGES)
    commands = re.findall(r"`python -m (benchmarks\.\w+)([^`]*)`", text)
    assert commands
    for name, arguments in commands:
        source = Path(importlib.import_module(name).__file__).read_text()
        if "add_files(" in source:
            source += (ROOT / "benchmarks/real_genes.py").read_text()
        assert all(f'"{flag}"' in source for flag in re.findall(r"--[\w-]+", arguments)), name


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "notebooks").glob("*.ipynb")]:
        for file, anchor in re.findall(r"\]\((?!http)([\w./]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]
