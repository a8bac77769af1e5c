# SHIM
from vigilflow.datasets.sheet import FILE_COLUMNS as FILE_COLUMNS
from vigilflow.datasets.sheet import MAX_SHEET_BYTES as MAX_SHEET_BYTES
from vigilflow.datasets.sheet import MAX_SHEET_ROWS as MAX_SHEET_ROWS
from vigilflow.datasets.sheet import SHEET_SCHEMA as SHEET_SCHEMA
