"""A study of known values, written in each layout that people download."""

import numpy as np
import pandas as pd


class Study:
    def __init__(self, x, folder, tissues=None):
        self.x, self.folder = x, folder
        self.genes = [f"ENSG{g}.2" for g in range(len(x))]
        self.donors = [f"GTEX-D{d:03}" for d in range(x.shape[1])]
        self.tissues = tissues or [f"Organ - Part ({t:02})" for t in range(x.shape[2])]
        self.ids = tissues or [f"Organ_Part_{t:02}" for t in range(x.shape[2])]
        cells = np.argwhere(~np.isnan(x).all(axis=0))
        self.cells = pd.DataFrame(
            [(f"{self.donors[d]}-{t}-SM", self.donors[d], self.tissues[t]) for d, t in cells],
            columns=["SAMPID", "donor", "SMTSD"],
        )
        self.matrix = pd.DataFrame(x[:, cells[:, 0], cells[:, 1]], columns=self.cells.SAMPID)
        self.matrix.insert(0, "Description", [f"S{g}" for g in range(len(x))])
        self.matrix.insert(0, "Name", self.genes)
        self.matrix.columns.name = None
        self.samples = self.write("samples.txt", self.cells[["SAMPID", "SMTSD"]])

    def write(self, name, frame, preamble="", sep="\t", index=False, **options):
        text = frame.to_csv(sep=sep, index=index, na_rep="NA", **options)
        (self.folder / name).write_text(preamble + text)
        return self.folder / name

    def parts(self):
        for name, tissue in zip(self.ids, self.tissues, strict=True):
            cells = self.cells[tissue == self.cells.SMTSD]
            yield name, self.matrix[["Name", "Description", *cells.SAMPID]], list(cells.donor)

    def gct(self, name="whole.gct", frame=None):
        frame = self.matrix if frame is None else frame
        return [self.write(name, frame, f"#1.2\n{len(frame)}\t{frame.shape[1] - 2}\n")]

    def split_by_gene(self):
        return self.gct("chr1.gct", self.matrix[:2]) + self.gct("chr2.gct", self.matrix[2:])

    def v8(self):
        return [
            self.write(
                f"gene_tpm_2017-06-05_v8_{name.lower()}.gct",
                frame.reset_index(names="id"),
                f"#1.3\n{len(frame)}\t{frame.shape[1]}\t0\t0\n",
            )
            for name, frame, _ in self.parts()
        ]

    def v10(self):
        return [self.gct(f"gene_tpm_v10_{n.lower()}.gct", frame)[0] for n, frame, _ in self.parts()]

    def bed(self):
        files = []
        for i, (name, frame, donors) in enumerate(self.parts()):
            frame = frame.drop(columns="Description").set_axis(["gene_id", *donors], axis=1)
            frame = frame.sample(frac=1, random_state=i).dropna(thresh=2) if i else frame
            frame = pd.DataFrame({"#chr": "chr1", "start": 1, "end": 2}, frame.index).join(frame)
            files.append(self.write(f"{name}.v8.normalized_expression.bed", frame))
        return files

    def parquet(self, **options):
        self.matrix.set_index("Name").to_parquet(self.folder / "x.parquet", **options)
        return [self.folder / "x.parquet"]

    def table(self):
        return [self.write("x.txt", self.matrix)]

    def csv(self):
        return [self.write("x.csv", self.matrix.assign(Description="a, b"), sep=",", index=True)]

    def european(self):
        return [self.write("x.csv", self.matrix, "Expression\n", sep=";", decimal=",")]

    def from_r(self):
        frame = self.matrix.drop(columns="Description").set_index("Name")
        return [self.write("r.txt", frame, sep=" ", index=True, index_label=False)]

    def recount3(self):
        frame = self.matrix.drop(columns="Description").add_suffix(".1")
        frame = frame.rename(columns={"Name.1": "gene_id"})
        return [self.write("sums.G026", frame, "##annotation=G026\n##date.generated=2020\n")]

    def covariates(self, name, values):
        frame = pd.DataFrame(values.T, columns=self.donors).rename(index="C{}".format)
        return self.write(f"{name}.covariates.txt", frame.dropna(axis=1), index=True)
