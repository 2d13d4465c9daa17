"""The small tables that go with an event store: labels, rosters, and unwatched time."""
