"""The shortcut that users would take: DuckDB counts events by id and hour, and KMeans clusters the shares.

python peer.py OUT.parquet QUERY FILE...    The query gives store, hour and n from the table `events`.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import duckdb

out, query, *files = sys.argv[1:]
with ThreadPoolExecutor(1) as pool:
    cluster = pool.submit(import_module, "sklearn.cluster")  # overlapped with the query, as our imports are
    database = duckdb.connect(config={"threads": 2, "preserve_insertion_order": False})
    reader = "read_csv" if files[0].endswith(".csv") else "read_parquet"
    counts = database.execute(query.replace("events", f"{reader}($files)"), {"files": files}).df()
    KMeans = cluster.result().KMeans
wide = counts.pivot(index="store", columns="hour", values="n").fillna(0)  # in space, an hour is a cell
labels = KMeans(8, n_init=10, random_state=0).fit_predict(wide.div(wide.sum(axis=1), axis=0).to_numpy())
wide[[]].assign(cluster=labels).reset_index().to_parquet(out)
