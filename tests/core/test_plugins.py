"""Loading users' files, and telling them from libraries."""

import json

import numpy as np
import pytest

from vigilflow.core.errors import InputError
from vigilflow.core.registry import load_from_file
from vigilflow.core.users_files import is_library


@pytest.mark.parametrize("folder", ["lab-packages", "site-packages", "lib/python3.11"])
def test_a_folders_name_does_not_make_a_library(tmp_path, folder):
    path = tmp_path / folder / "models.py"
    path.parent.mkdir(parents=True)
    path.write_text("import json\njson.loads('{')\n")
    assert is_library(np.__file__) and is_library(json.__file__) and not is_library(str(path))
    with pytest.raises(InputError, match=r"models.py, line 2, .*JSONDecodeError"):
        load_from_file(str(path), "models")
