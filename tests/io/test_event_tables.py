"""Tables of events and responses, as people type and export them."""

import pytest

from tests.io.test_tables import saved
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.io.markers import merge_triggers
from vigilflow.io.recording import Event
from vigilflow.io.tables.events import read_events, read_responses


@pytest.mark.parametrize(
    "header", ["start,stop", "onset,offset", "Start time,End time", "Onset (sec),End (sec)"]
)
def test_the_usual_names_of_a_span(tmp_path, header):
    assert read_events(saved(tmp_path, f"{header},name\n1,3,251.0\n")) == [(1, 2, "251")]


@pytest.mark.parametrize("rows", ["950;2,5;a\n1.250;3;a\n", "950;2.5;a\n1,250;3;a\n"])
def test_a_thousands_separator_of_either_kind_is_refused(tmp_path, rows):
    with pytest.raises(InputError, match=r"line 3: '1.250' is ambiguous"):
        read_events(saved(tmp_path, "onset;duration;name\n" + rows))


@pytest.mark.parametrize("rest", ["9,2\n", '9,2,a\n12,2,24"\n', '9,2,a\n12,2,"b\n15,2,a\n'])
def test_an_open_quote_swallows_no_rows(tmp_path, rest):
    with pytest.raises(InputError, match="line 3: a quote is left open"):
        read_events(saved(tmp_path, 'onset,duration,name\n1,2,a\n5,2,"eyes closed\n' + rest))


def test_a_name_in_quotes_may_run_over_lines(tmp_path):
    path = saved(tmp_path, 'onset,duration,name\n1,2,"yawns,\nnods, blinks, drifts"\n5,2,24"')
    assert [event.name for event in read_events(path)] == ["yawns,\nnods, blinks, drifts", '24"']


def test_a_cut_last_row_is_not_silently_a_missed_response(tmp_path):
    with pytest.warns(InputWarning, match="line 4 may have been cut short"):
        read_responses(saved(tmp_path, "stimulus_s,response_s\n1,1.3\n5,5.4\n9"))


def test_a_misspelt_correct_is_not_passed_over(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'correct'"):
        read_responses(saved(tmp_path, "stimulus_s,response_s,corect\n1,1.3,0\n"))


def test_an_annotation_stands_in_only_for_the_trigger_at_its_time():
    triggers = [Event(second, 0, "1") for second in range(3)]
    assert merge_triggers([Event(1.001, 0.1, "1")], triggers) == [
        triggers[0],
        (1.001, 0.1, "1"),
        triggers[2],
    ]


def test_other_columns_are_passed_over(tmp_path):
    text = 'onset,name,offset,channels,end_time\n12.375,a,0.4,"1,2",10:00:02\n'
    assert read_events(saved(tmp_path, text)) == [(12.375, 0, "a")]
    text = "stimulus_s,response_s,correct_rt,isCorrect\n1,1.5,0.5,0\n"
    assert read_responses(saved(tmp_path, text)) == [(1, 0.5, "wrong")]


def test_one_bad_end_is_named_and_does_not_turn_all_spans_into_instants(tmp_path):
    with pytest.raises(InputError, match="line 3: '4O' in column 'end_s'"):
        read_events(saved(tmp_path, "start_time,end_time,name\n1,3,a\n30,4O,a\n50,60,a\n"))
