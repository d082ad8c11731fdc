"""Fuzzes the readers of data files and recipes, and checks that their time grows no faster than the file.

Every input must end in a result or an InputError, within the caps on CPU time and memory. Inputs that do not
are kept in a folder. It needs the test extras, and a system with `fork`.
"""

import argparse
import contextlib
import io
import logging
import multiprocessing
import random
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matio import save_to_mat
from scipy.io import savemat

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from labrtn import InputError, read_traces
from labrtn.formats import on_grid, read_column
from labrtn.sequences.recipe.schema import Recipe, builtin_recipes
from tests.formats import (
    test_binary,
    test_containers,
    test_keithley,
    test_layouts,
    test_reading,
    test_warnings,
)
from tests.formats.helpers import CLEAN, CURRENT, SECONDS

MAX_CPU_S = 10
MAX_BYTES = 4 << 30  # of address space
MAX_GROWTH = 8  # of the time, when the file grows fourfold; a quadratic gives 16
BATCH = 200
SCRAPS = [
    *test_reading.SCRAPS, *"[]{}<>$\\/*|'&!?%@_", "\\g(m)", "x1e-9", "10^", " since 1", "Total", "Unit", "nA",
    "Amp DC", "Fractional Seconds", "45356.5", "0 days ", "PT", "10:00:00:", "05-Mar-2024 ", "99/99/9999 ",
    "1" * 18, "Reading", "Vertical Units,", "CH1:", "1e-300", "- ", "&a ", "*a", "1,10", "٣", "²",
]  # fmt: skip
WORDS = [b"\0" * 4, b"\xff" * 4, b"\xff\xff\xff\x7f", b"\1\0\0\0", b"\0\0\0\1", b"\0\0\xf0\x7f", b"\0\0\1\0"]


def samples(folder: Path) -> dict[str, list[bytes]]:
    """Return valid files of every format, by suffix."""
    containers = test_containers
    table = pd.DataFrame({"t": SECONDS[:40], "Id": CURRENT[:40]})
    savemat(folder / "plain.mat", test_binary.MATLAB["cell"] | test_binary.MATLAB["struct"])
    save_to_mat(folder / "table.mat", {"T": table}, version="v7", do_compression=False)
    table.to_parquet(folder / "a.parquet", compression=None)
    xr.Dataset.from_dataframe(table).to_netcdf(folder / "a.nc", engine="scipy")
    np.save(folder / "a.npy", table.to_records())
    containers.labber(
        folder / "a.hdf5", ["Timer - Time", "DMM - Value"], table.to_numpy()[:, :, None]
    ).close()
    containers.tdms(folder, *([("g", "Id", CURRENT[:9], containers.waveform(dt))] for dt in (0.1, 0.1, 2.0)))
    containers.ods(folder / "a.ods")
    containers.xlsb(folder / "a.xlsb")
    test_binary.workbook(folder, Data=test_binary.TABLE)
    texts = [*set(test_reading.SEEDS), *(test_layouts.Layout(seed).text() for seed in range(60))]
    texts += [test_keithley.buffer(stamps) for stamps in test_keithley.STAMPS] * 4
    texts += [test_warnings.table("Time,Id (A)", stamps, CURRENT) for stamps in test_warnings.CLOCKS.values()]
    found = {".csv": ["\n".join(text.split("\n")[:120]).encode() for text in sorted(texts)]}
    awkward = Path(test_binary.__file__).with_name("awkward")
    for path in sorted([*folder.iterdir(), *awkward.glob("*.[hct]*"), *builtin_recipes().values()]):
        found.setdefault(path.suffix, []).append(path.read_bytes())
    return found


def damaged_text(data: bytes, chance: random.Random) -> bytes:
    """Return text with a few random lines inserted, deleted or overwritten."""
    lines = data.decode(errors="replace").split("\n")[: chance.choice([4, 12, 40, 120, 120])]
    for _ in range(chance.randint(1, 5)):
        k, scrap = chance.randrange(min(len(lines), chance.choice([3, 12, 120]))), chance.choice(SCRAPS)
        a = chance.randint(0, len(lines[k]))
        b = a + chance.choice([0, 1, 3, 10])
        match chance.randrange(7):
            case 0:
                lines.insert(k, chance.choice(lines))
            case 1:
                lines = lines[:k] + lines[k + chance.randint(1, 20) :] or [scrap]
            case 2:
                lines = [line.replace(lines[k][a:b] or ",", scrap) for line in lines]
            case 3:
                lines[k:] = [line[:a] + scrap + line[b:] for line in lines[k:]]
            case _:
                lines[k] = lines[k][:a] + scrap * chance.choice([1, 1, 1, 300]) + lines[k][b:]
    return "\n".join(lines).encode()


def damaged_bytes(data: bytes, chance: random.Random) -> bytes:
    """Return a binary file with a few random bytes overwritten, and sometimes cut short."""
    if data.startswith(b"PK"):  # an archive's checksums would stop the damage before our parsers saw it
        with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(out := io.BytesIO(), "w") as target:
            victim = chance.choice(
                [name for name in source.namelist() if "sheet" in name or "content" in name]
            )
            for name in source.namelist():
                target.writestr(
                    name, damaged_bytes(source.read(name), chance) if name == victim else source.read(name)
                )
        return out.getvalue()
    changed = bytearray(data)
    for _ in range(chance.randint(1, 4)):
        at = chance.randrange(min(len(changed), chance.choice([600, len(changed)])))
        patch = chance.choice([chance.randbytes(1), chance.choice(WORDS), b"9"])
        changed[at : at + len(patch)] = patch
    return bytes(changed[: chance.choice([len(changed)] * 5 + [chance.randrange(len(changed))])])


def attempt(path: Path, options: dict) -> str:
    """Read a file, and return "read" or "refused". Any error other than InputError is a failure."""
    try:
        if path.suffix == ".yaml":
            Recipe.load(path)
            return "read"
        with contextlib.suppress(InputError):
            read_column(path)
        traces = read_traces(path, **options)
        with contextlib.suppress(InputError):
            on_grid(traces[0])
        assert all(len(text) < 2000 for text in (*traces[0].warnings, traces[0].chosen)), "a long warning"
    except InputError as error:
        message = str(error)
    else:
        return "read"
    assert len(message) < 8000, "a long message"
    return "refused"


def write_case(files: dict[str, list[bytes]], seed: int, folder: Path) -> tuple[Path, dict]:
    """Write the damaged file for a seed, and return it with the options for reading it."""
    chance = random.Random(seed)
    suffix = chance.choice([*files, *[".csv"] * 14, *[".yaml"] * 2])
    damage = damaged_text if suffix in (".csv", ".yaml") else damaged_bytes
    path = folder / f"{seed}{suffix}"
    path.write_bytes(damage(chance.choice(files[suffix]), chance))
    return path, chance.choice(test_reading.OPTIONS)


def work(files: dict[str, list[bytes]], folder: Path, next_seed, last: int, counts) -> None:
    """Run cases in a process of their own, so that a crash or a cap costs only one of them."""
    resource.setrlimit(resource.RLIMIT_AS, (MAX_BYTES, MAX_BYTES))
    warnings.simplefilter("error", RuntimeWarning)
    while next_seed.value < last:
        path, options = write_case(files, next_seed.value, folder)
        signal.setitimer(signal.ITIMER_PROF, MAX_CPU_S)  # its signal ends the process
        try:
            counts[attempt(path, options) == "refused"] += 1
            path.unlink()
        except Exception:
            print(path, options, *traceback.format_exc().splitlines()[-4:], sep="\n  ", flush=True)
        next_seed.value += 1


def fuzz(minutes: float, first_seed: int, kept: Path) -> int:
    """Try damaged files for this long, keep those that fail in the folder `kept`, and return their number."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        files = samples(Path(scratch))
    context = multiprocessing.get_context("fork")
    next_seed, counts = context.RawValue("q", first_seed), context.RawArray("q", 2)
    end = time.monotonic() + 60 * minutes
    while time.monotonic() < end:
        worker = context.Process(target=work, args=(files, kept, next_seed, next_seed.value + BATCH, counts))
        worker.start()
        worker.join()
        if worker.exitcode:
            print(*kept.glob(f"{next_seed.value}.*"), f"ended its process ({worker.exitcode})", flush=True)
            next_seed.value += 1
    total = next_seed.value - first_seed
    failures = total - sum(counts)
    print(f"{total:,} inputs: {counts[0]:,} read, {counts[1]:,} refused, {failures} failed")
    return failures


def stretched(piece: str):
    """Yield files, as functions of a count, in which the piece repeats at each place that is parsed."""
    top, body = CLEAN.split("\n", 1)
    recipe = builtin_recipes()["hci"].read_text(encoding="utf-8")
    yield ".csv", lambda n: f"# {piece * n}\n{CLEAN}"
    yield ".csv", lambda n: f"{top}{piece * n}\n{body}"
    yield ".csv", lambda n: f"{piece * n}\n{body}"
    yield ".csv", lambda n: f"{CLEAN}1,{piece * n}\n{body}"
    yield ".csv", lambda n: CLEAN + piece * n
    yield ".csv", lambda n: f"{piece * n}\n" * 4
    yield ".csv", lambda n: f"{top}\n" + "1,2\n" * n + f"1,2,{piece * n}\n" * 2  # long as well as wide
    yield ".csv", lambda n: f"{piece * n}\n" + "1,2\n" * n
    yield ".csv", lambda n: f"{piece * n}\n" + "".join(f"{k + 1}," * n + "\n" for k in range(4))
    yield ".yaml", lambda n: recipe.replace("vg: ", f"vg: {piece * n}", 1)


def cpu_seconds(path: Path, text: str) -> float:
    path.write_text(text, encoding="utf-8")
    start = time.process_time()
    attempt(path, {})
    return time.process_time() - start


def growth(folder: Path) -> int:
    """Return the number of files whose reading time grows too fast when they are made four times as long."""
    pieces = [
        *'a1 ,;\t\n(["=.:-\\',
        "0A3F",
        "1,",
        "1 ",
        "a ",
        "a,",
        "(a",
        "t,",
        "1 s ",
        "dt=1 ",
        "Unit,",
        "Id 1,",
    ]
    pieces += [
        "a,1\n",
        "1,2\nx\n",
        "1\n1,2\n",
        "a,b\n1,2\n2,3\n3,4\n",
        "n/a,1\n",
        "10:00:00,",
        "Time unit: ms\n",
        '"\n',
    ]
    ratios = {}
    for piece in pieces:
        for place, (suffix, text_of) in enumerate(stretched(piece)):
            path, count = folder / f"long{suffix}", 5000 // max(len(piece), 2)
            small, large = (cpu_seconds(path, text_of(n)) for n in (count, 4 * count))
            if large > MAX_GROWTH * max(small, 0.01):  # measure again, since the machine may have been busy
                small, large = (cpu_seconds(path, text_of(n)) for n in (2 * count, 8 * count))
            ratios[piece, place] = large / max(small, 0.01)
            path.unlink()
    slow = {case: round(ratio, 1) for case, ratio in ratios.items() if ratio > MAX_GROWTH}
    print(
        f"{len(ratios)} files made four times as long took at most {max(ratios.values()):.1f} times as long",
        slow or "",
    )
    return len(slow)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--no-growth", action="store_true")
    arguments = parser.parse_args()
    logging.disable(logging.CRITICAL)
    kept = Path(tempfile.mkdtemp(prefix="labrtn-fuzz-"))
    failures = fuzz(arguments.minutes, arguments.first_seed, kept)
    return int(failures + (0 if arguments.no_growth else growth(kept)) > 0)


if __name__ == "__main__":
    sys.exit(main())
