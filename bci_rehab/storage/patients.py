"""Patients and their stimulation settings, in SQLite."""

import contextlib
import re
import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from bci_rehab.errors import RehabError, check_format
from bci_rehab.storage.workspace import Workspace

FORMAT = 1
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS patients (
    id TEXT PRIMARY KEY COLLATE NOCASE,
    affected_side TEXT NOT NULL CHECK (affected_side IN ('left', 'right')),
    added TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS doses (  -- only ever added to: the newest row is in force
    patient TEXT NOT NULL REFERENCES patients (id),
    limb TEXT NOT NULL,
    side TEXT NOT NULL,
    current_ma REAL NOT NULL,
    cap_ma REAL NOT NULL,
    pulse_width_us INTEGER NOT NULL,
    frequency_hz REAL NOT NULL,
    added TEXT NOT NULL
);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_ID = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9][a-z0-9_-]{0,31}", re.I | re.ASCII)


@dataclass(frozen=True)
class Patient:
    """``affected_side`` is that of the weak limb, opposite the lesion."""

    id: str
    affected_side: str


@contextlib.contextmanager
def _database(workspace: Workspace, create: bool = False) -> Iterator[sqlite3.Connection]:
    path = workspace.database
    if create:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)
    try:
        with contextlib.closing(sqlite3.connect(path if path.exists() else ":memory:")) as db, db:
            db.row_factory = sqlite3.Row
            if version := db.execute("PRAGMA user_version").fetchone()[0]:
                check_format(version, FORMAT, str(path))
            else:
                db.executescript(_SCHEMA)
            yield db
    except sqlite3.Error as error:
        raise RehabError(
            f"The patient records in {path} cannot be used ({error}). Check the disk's free "
            "space, or restore the file from a backup."
        ) from error


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def add_patient(workspace: Workspace, patient_id: str, affected_side: str) -> Patient:
    """Add a patient. The ID names folders, so it is kept plain."""
    if not _ID.fullmatch(patient_id):
        raise RehabError(
            f"{patient_id!r} cannot be a patient ID. Use up to 32 of the letters A to Z, digits, "
            "- and _, such as P017, and no name."
        )
    with _database(workspace, create=True) as db:
        if row := db.execute("SELECT * FROM patients WHERE id = ?", [patient_id]).fetchone():
            raise RehabError(
                f"The patient {row['id']} already exists, with the {row['affected_side']} side "
                "affected. Choose another ID."
            )
        db.execute("INSERT INTO patients VALUES (?, ?, ?)", [patient_id, affected_side, _now()])
    return Patient(patient_id, affected_side)


def list_patients(workspace: Workspace) -> list[Patient]:
    """All patients, by ID."""
    with _database(workspace) as db:
        return [
            Patient(*r) for r in db.execute("SELECT id, affected_side FROM patients ORDER BY id")
        ]


def get_patient(workspace: Workspace, patient_id: str) -> Patient:
    """A patient, by an ID in any letter case."""
    with _database(workspace) as db:
        query = "SELECT id, affected_side FROM patients WHERE id = ?"
        if row := db.execute(query, [patient_id]).fetchone():
            return Patient(*row)
    raise RehabError(
        f"There is no patient {patient_id!r} in {workspace.root.resolve()}. Check --workspace, or "
        "add one with `bci-rehab patient add ID --affected-side left|right`."
    )


def save_dose(
    workspace: Workspace, patient: Patient, limb: str, side: str, dose: Mapping[str, float]
) -> None:
    """Keep the stimulation settings for one limb on one side."""
    with _database(workspace) as db:
        db.execute(
            "INSERT INTO doses VALUES "
            "(:patient, :limb, :side, :current_ma, :cap_ma, :pulse_width_us, :frequency_hz, :added)",
            {**dose, "patient": patient.id, "limb": limb, "side": side, "added": _now()},
        )


def get_dose(workspace: Workspace, patient: Patient, limb: str, side: str) -> dict[str, float]:
    """The stimulation settings in force; empty until someone sets them."""
    with _database(workspace) as db:
        row = db.execute(
            "SELECT current_ma, cap_ma, pulse_width_us, frequency_hz FROM doses "
            "WHERE patient = ? AND limb = ? AND side = ? ORDER BY rowid DESC",
            [patient.id, limb, side],
        ).fetchone()
    return dict(row) if row else {}
