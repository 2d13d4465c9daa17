"""The shortcut that users would take: DuckDB counts events by id and hour, and KMeans clusters the shares.

python peer.py OUT.parquet METHOD KS QUERY FILE...

METHOD is KMeans or MiniBatchKMeans. KS is 8, or a range such as 2:8, from which the silhouette of 2,000 rows chooses.
The query gives store, hour and n from the table `events`.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import duckdb

out, method, ks, query, *files = sys.argv[1:]
with ThreadPoolExecutor(1) as pool:
    cluster = pool.submit(import_module, "sklearn.cluster")  # overlapped with the query, as our imports are
    database = duckdb.connect(config={"threads": 2, "preserve_insertion_order": False})
    reader = "read_csv" if files[0].endswith(".csv") else "read_parquet"
    counts = database.execute(query.replace("events", f"{reader}($files)"), {"files": files}).df()
    KMeans = getattr(cluster.result(), method)
wide = counts.pivot(index="store", columns="hour", values="n").fillna(0)  # in space, an hour is a cell
shares, edges = wide.div(wide.sum(axis=1), axis=0).to_numpy(), list(map(int, ks.split(":")))
starts = 10 if method == "KMeans" else 3
labels, *others = (KMeans(k, n_init=starts, random_state=0).fit_predict(shares) for k in range(edges[0], edges[-1] + 1))
if others:
    silhouette = import_module("sklearn.metrics").silhouette_score
    labels = max(labels, *others, key=lambda own: silhouette(shares, own, sample_size=2000, random_state=0))
wide[[]].assign(cluster=labels).reset_index().to_parquet(out)
