"""Re-exports what the commands use."""

from covrage.export.times import clock as clock
from covrage.export.times import read_time as read_time
