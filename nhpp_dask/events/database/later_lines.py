"""An event's later lines that have an amount but no time. Rows are fetched by time, so they need their event's."""

from dataclasses import replace

import pyarrow as pa

from nhpp_dask.databases.dialect import ALIAS
from nhpp_dask.databases.sql import quoted
from nhpp_dask.events.database.relation import Relation
from nhpp_dask.events.plan import Plan


def with_times_on_later_lines(relation: Relation, plan: Plan) -> Relation:
    """Return the relation, or if it has such lines a query that dates them. No index can serve that query."""
    reading = plan.reading
    if not (reading.event_id and reading.value and reading.time):
        return relation
    fields = {name: relation.schema.field(place) for name, place in relation.places(plan.wanted).items()}
    sql = {name: f"{ALIAS}.{quoted(field.name)}" for name, field in fields.items()}
    time, event = sql[reading.time[0]], sql[reading.event_id]
    is_later = f"{time} IS NULL AND {event} IS NOT NULL"
    statement = f"SELECT 1 FROM {relation.source} WHERE {is_later} AND {sql[reading.value]} IS NOT NULL LIMIT 1"
    if not relation.database.ask(lambda connection: connection.rows([statement])):
        return relation

    own_event = ", ".join([event, *(sql[name] for name in reading.id)])
    earliest = ", ".join(f"min({time}) OVER (PARTITION BY {key})" for key in (own_event, event))
    selected = {fields[name].name: own for name, own in sql.items()}
    selected[fields[reading.time[0]].name] = f"CASE WHEN {is_later} THEN coalesce({earliest}) ELSE {time} END"
    columns = ", ".join(f"{own} AS {quoted(name)}" for name, own in selected.items())
    schema = pa.schema({field.name: field for field in fields.values()}.values())
    return replace(relation, sql=f"(SELECT {columns} FROM {relation.source})", schema=schema)
