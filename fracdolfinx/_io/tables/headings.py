"""The names that laboratories give their columns.

Besides everyday words, they are those of the Water Quality Portal (legacy and WQX 3), of the U.S.
Geological Survey's NWIS, of EQuIS and of GeoTracker. Case, punctuation and a unit in brackets do
not count.
"""

from fracdolfinx._io.tables.cells import squeeze
from fracdolfinx._io.tables.layout import TableLayout, split_label
from fracdolfinx._io.tables.qualifiers import Codes, Meaning


def _names(text: str) -> tuple[str, ...]:
    return tuple(map(squeeze, text.split(",")))


def headings(layout: TableLayout) -> list[str]:
    """The header's names, as the lists here spell them."""
    count = len(layout.header.cells) if layout.header else 0
    return [squeeze(split_label(layout.label(index))[0]) for index in range(count)]


RESULT = _names(
    "result, value, concentration, conc, result value, result numeric, result_va, "
    "ResultMeasureValue, Result_Measure, PARVAL"
)
#: Columns of numbers that no qualifier, limit or unit describes, by their first word.
NOT_RESULTS = _names(
    "x, y, east, easting, north, northing, elevation, depth, lat, latitude, lon, longitude, "
    "dilution, df, weight, id, time, day, year"
)
#: The same by their whole name, since these words also begin analytes, such as t-DCE.
NOT_RESULTS_ALONE = _names("t, z, z m, z ft, long")
#: These may stand before the name of a qualifier, a limit or a unit.
PREFIXES = ("", *RESULT, *_names("lab, data, final, validator, validation, interpreted"))

#: Every entry of these must be a known code.
QUALIFIER = _names(
    "qualifier, qualifiers, qualifier code, qual, remark code, remark_cd, detection condition, "
    "MeasureQualifierCode, DetectionConditionText, Result_ResultDetectionCondition, PARVQ"
)
#: These may also hold prose or numbers, which say nothing of the result.
REMARK = _names(
    "q, flag, flags, remark, remarks, ResultStatusIdentifier, Result_MeasureStatusIdentifier"
)
#: In these only words count, since letters may be someone's initials.
NOTE = _names("comment, comments, note, notes")
_YES, _NO = ("y", "yes", "true", "t", "1"), ("n", "no", "false", "f", "0")
_IS_DETECTED = dict.fromkeys(_YES, Meaning.VALUE) | dict.fromkeys(_NO, Meaning.BELOW)
_IS_CENSORED = dict.fromkeys(_YES, Meaning.BELOW) | dict.fromkeys(_NO, Meaning.VALUE)
# In NWIS, R is a radiochemical non-detect, and not a rejected result.
_NWIS = (
    dict.fromkeys("asv", Meaning.VALUE) | dict.fromkeys("mn", Meaning.TRACE) | {"r": Meaning.BELOW}
)
#: Qualifier columns that have codes of their own.
OWN_CODES: dict[str, Codes] = {
    **dict.fromkeys(_names("detect flag, detected, detect"), _IS_DETECTED),
    **dict.fromkeys(_names("censored, non-detect, below limit"), _IS_CENSORED),
    "remarkcd": _NWIS,
}
#: ProUCL's `D_TCE`, NADA's `TCEcen`, and `ND`. Each has the name of its values, or none.
INDICATORS = {"d(.+)": "detected", "(.*?)(?:cens?|nd)": "censored"}
YES_OR_NO = (*_YES, *_NO)

#: In the order of preference: a non-detect is surely below the reporting limit.
LIMIT = _names(
    "RL, MRL, reporting limit, report limit, reporting level, reporting detection limit, "
    "rpt_lev_va, REPDL, PQL, LOQ, QL, quantitation limit, quantification limit, "
    "DetectionQuantitationLimitMeasure/MeasureValue, DetectionLimit_MeasureA, "
    "DetectionLimit_MeasureB, detection limit, DL, LOD, MDL, LABDL, method detection limit, limit"
)
UNIT = _names("unit, units, UOM, ResultMeasure/MeasureUnitCode, Result_MeasureUnit")
#: For some columns of limits, the column of their unit; and that for all others.
LIMIT_UNIT = {
    "detectionquantitationlimitmeasuremeasurevalue": _names(
        "DetectionQuantitationLimitMeasure/MeasureUnitCode"
    ),
    "detectionlimitmeasurea": _names("DetectionLimit_MeasureUnitA"),
    "detectionlimitmeasureb": _names("DetectionLimit_MeasureUnitB"),
}
ANY_LIMIT_UNIT = _names("limit unit, limit units, detection limit unit, detection limit units")

#: What the rows of one series must agree in.
SUBJECTS = {
    "analytes": _names(
        "analyte, analyte name, parameter, parameter name, param, parm_cd, chemical, chemical "
        "name, compound, constituent, substance, determinand, solute, species, tracer, "
        "characteristic, CharacteristicName, Result_Characteristic, PARLABEL, ChemName, "
        "contaminant, component, pollutant, determinand.label, determinand.notation, CAS, CAS no, "
        "CAS number, CAS RN, test, test name, analysis"
    ),
    "fractions": _names(
        "fraction, sample fraction, ResultSampleFractionText, Result_SampleFraction"
    ),
    "forms": _names("MethodSpeciationName, Result_MethodSpeciation"),
    "media": _names("matrix, medium, medium_cd, ActivityMediaName, Activity_Media"),
}
#: Of those, a column `tracer` may hold concentrations, and `fraction` a collector's vials.
MAY_BE_NUMBERED = _names(
    "tracer, solute, substance, compound, contaminant, pollutant, chemical, fraction, "
    "sample fraction"
)
SITE = _names(
    "well, well id, well name, station, station id, site, site id, site_no, location, location id, "
    "borehole, sys_loc_code, MonitoringLocationIdentifier, Location_Identifier, FIELD_PT_NAME"
)
REPORTABLE = _names("reportable, reportable_result")
SAMPLE_TYPE = _names("sample type, sample_type_code, ActivityTypeCode, Activity_TypeCode")
