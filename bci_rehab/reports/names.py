"""The names of measures, as a reader knows them."""

_SPELLINGS = {
    word.lower(): word
    for word in (
        "HbO",
        "HbR",
        "HbT",
        "ERD",
        "PSI",
        "dDTF",
        "ADTF",
        "tGMA",
        "PLV",
        "PCC",
        "TE",
        "FMA",
        "UE",
        "LE",
    )
}


def words(name: str) -> str:
    """A measure's name for a reader: ``hbo_peak_um`` is ``HbO peak (µmol/L)``."""
    for ending, unit in (("_um_s", "µmol/L s"), ("_um", "µmol/L"), ("_db", "dB"), ("_s", "s")):
        if name.endswith(ending):
            return f"{words(name.removesuffix(ending))} ({unit})"
    text = " ".join(_SPELLINGS.get(word, word) for word in name.split("_"))
    text = text.replace("FMA ", "FMA-") if text.startswith(("FMA UE", "FMA LE")) else text
    return text if text.startswith(("dDTF", "tGMA")) else text[:1].upper() + text[1:]
