# SHIM
# ruff: noqa
from vigilflow.core.registry import split_file_reference as split_file
from vigilflow.core.registry import title_of as title_of
from vigilflow.core.registry import working_folder_of as folder_of
from vigilflow.core.users_files import error_in_user_code as users_error
from vigilflow.core.users_files import explain_user_errors as naming_users_code
