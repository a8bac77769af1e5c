# SHIM
from vigilflow.report.page import Picture as Picture
from vigilflow.report.tables import Table as Table
from vigilflow.report.tables import notes_by_subject as notes_by_subject
from vigilflow.report.tables import with_headings as readable  # noqa: F401
