"""Recognises binary formats that are not read, and tells the user how to convert each."""

from pathlib import Path

from spiketorch.checks import InputError


def _neo_advice(reader: str, place: str = "path") -> str:
    return (
        f"Read it with Neo (pip install neo), as neo.io.{reader}({place}).read_segment().spiketrains, and pass those "
        "to spiketorch.Spikes.from_neo. Or export it as NWB, MATLAB or CSV"
    )


_FROM_R = "In R, load it and save the table with write.csv"
_TO_CSV = "Unpack it, or save it as CSV"
# What it is, how it starts, the suffixes that also tell, and the way in.
_FORMATS = (
    ("a Plexon file", (b"PLEX",), (".plx",), _neo_advice("PlexonIO")),
    ("a Plexon PL2 file", (), (".pl2",), _neo_advice("Plexon2IO")),
    (
        "a Neuralynx file",
        (b"######## Neuralynx",),
        (".ntt", ".nse", ".nst", ".ncs"),
        _neo_advice("NeuralynxIO", "folder"),
    ),
    (
        "a Blackrock file",
        (b"NEURALEV", b"NEURALCD", b"NEURALSG", b"BREVENTS", b"BRSMPGRP"),
        (".nev", ".ns5", ".ns6"),
        _neo_advice("BlackrockIO"),
    ),
    ("a NeuroExplorer file", (b"NEX1", b"NEX5"), (".nex", ".nex5"), _neo_advice("NeuroExplorerIO")),
    ("a Spike2 file", (), (".smr", ".smrx"), _neo_advice("Spike2IO")),
    ("a TDT file", (), (".tsq", ".tev"), _neo_advice("TdtIO", "folder")),
    (
        "an Axon file, which holds traces",
        (b"ABF2\0", b"ABF \0"),
        (".abf",),
        "Detect its spikes first. Neo's AxonIO reads it",
    ),
    ("an R file", (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0"), (".rds", ".rda", ".rdata"), _FROM_R),
    (
        "a pickle, which is never loaded since it could run code",
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05", b"(dp0\n", b"(lp0\n", b"}q\0", b"]q\0", b"cnumpy"),
        (".pkl", ".pickle", ".pt", ".pth", ".joblib"),
        "If you trust it, load it yourself and use spiketorch.Spikes.from_trains, or save its arrays with numpy.savez",
    ),
    ("an Excel 97 workbook", (b"\xd0\xcf\x11\xe0",), (), "Save it as .xlsx or CSV"),
    ("a Parquet or Arrow file", (b"PAR1\x15", b"ARROW1\0"), (".parquet", ".feather"), "Save it as CSV"),
    (
        "an archive other than gzip",
        (b"BZh91AY", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!\x1a", b"(\xb5/\xfd"),
        (".tar", ".tgz", ".bz2"),
        _TO_CSV,
    ),
)


def refuse_unsupported(path: Path, head: bytes) -> None:
    """Raise an error if the file has such a format.

    Its first bytes count before its name, since Neuralynx and Blackrock both write `.nev`.
    """
    by_start = (each for each in _FORMATS if head.startswith(each[1]))
    by_name = (each for each in _FORMATS if path.suffix.lower() in each[2])
    if found := next(by_start, None) or next(by_name, None):
        raise InputError(f"{path} is {found[0]}. {found[3]}")
