# SHIM
from vigilflow.io.tables.rows import share_tables as share_tables
