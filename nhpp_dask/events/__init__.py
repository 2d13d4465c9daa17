"""From files to (observation, time): listing, formats, ids, clocks and rosters."""
