# SHIM
from vigilflow.io.timestamps import WINDOWS_TICK_S as WINDOWS_TICK_S
from vigilflow.io.timestamps import FEWEST_JITTERED_ROWS as FEWEST_JITTERED_ROWS
from vigilflow.io.timestamps import MOST_REPEATS as MOST_REPEATS
from vigilflow.io.timestamps import describe_stamp as where
from vigilflow.io.timestamps import rises_like_clock as rises
from vigilflow.io.timestamps import seconds_of_text as seconds_of_text
from vigilflow.io.timestamps import stated_seconds_per_tick as stated_seconds_per_tick
from vigilflow.io.timestamps import guess_time_unit as guessed_unit
from vigilflow.io.timestamps import likely_tick_s as likely_tick_s
from vigilflow.io.timestamps import unix_seconds as wall_seconds
from vigilflow.io.timestamps import fill_empty_stamps as with_empty_filled
from vigilflow.io.timestamps import drop_repeated_stamps as without_repeats
