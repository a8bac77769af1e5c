import subprocess
import sys

from vigilflow.io import companions


def touched(folder, *names):
    for name in names:
        (folder / name).write_bytes(b"x")
    return [folder / name for name in names]


def test_a_header_names_its_data_and_markers(tmp_path):
    files = touched(tmp_path, "Müller 1.eeg", "m.vmrk")
    header = tmp_path / "a.vhdr"
    header.write_bytes("DataFile=C:\\raw\\Müller 1.eeg\r\nMarkerFile=m.vmrk\r\n".encode("cp1252"))
    assert companions(header) == files


def test_files_renamed_together_stay_together_even_if_the_old_name_is_taken(tmp_path):
    *renamed, _, _ = touched(tmp_path, "s2.eeg", "s2.vmrk", "s1.eeg", "s1.vmrk")
    (tmp_path / "s2.vhdr").write_text("DataFile=s1.eeg\nMarkerFile=s1.vmrk\n")
    assert companions(tmp_path / "s2.vhdr") == renamed


def test_eeglab_data_and_the_parts_of_a_split_fif(tmp_path):
    fdt, *parts = touched(tmp_path, "a.b.fdt", "r_raw-1.fif", "r_raw-2.fif")
    assert companions(tmp_path / "a.b.set") == [fdt]
    assert companions(tmp_path / "r_raw.fif") == parts


def test_what_is_missing_is_left_to_the_reader(tmp_path):
    (tmp_path / "a.vhdr").write_text("DataFile=gone.eeg\nMarkerFile=\n")
    for name in ("a.vhdr", "gone.vhdr", "gone.set", "gone.edf"):
        assert companions(tmp_path / name) == []


def test_listing_files_and_reading_a_sheet_import_no_heavy_library():
    code = "import sys, vigilflow.io.tables.rows; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "vigilflow.io.input_files" in modules
    assert not {"pandas", "scipy", "mne", "openpyxl", "pyarrow"} & set(modules)
