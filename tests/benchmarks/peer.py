"""The shortcut that users would take: DuckDB counts events by id and hour, and k-means clusters the shares' roots.

python peer.py OUT.parquet LIBRARY KS QUERY FILE...

LIBRARY is sklearn or faiss, and either makes 10 starts. KS is 8, or a range such as 2:8, from which the silhouette of
2,000 rows chooses. The query is of the table `events`. It gives store, hour and n, or else store and a column for
each hour.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import duckdb

STARTS = 10


def by_sklearn(rows, k):
    return import_module("sklearn.cluster").KMeans(k, n_init=STARTS, random_state=0).fit_predict(rows)


def by_faiss(rows, k):
    """FAISS trains on 256 rows for each centre, and then assigns them all."""
    kmeans = import_module("faiss").Kmeans(rows.shape[1], k, nredo=STARTS, seed=0)
    kmeans.train(rows)
    return kmeans.assign(rows)[1]


out, library, ks, query, *files = sys.argv[1:]
with ThreadPoolExecutor(1) as pool:
    pool.submit(import_module, "sklearn.cluster")  # overlapped with the query, as our imports are
    database = duckdb.connect(config={"threads": 2, "preserve_insertion_order": False})
    reader = "read_csv" if files[0].endswith(".csv") else "read_parquet"
    counts = database.execute(query.replace("events", f"{reader}($files)"), {"files": files}).df()
is_long = "hour" in counts  # in space, an hour is a cell
wide = counts.pivot(index="store", columns="hour", values="n").fillna(0) if is_long else counts.set_index("store")
roots = (wide.div(wide.sum(axis=1), axis=0) ** 0.5).to_numpy("float32").copy(order="C")
first, last = int(ks.split(":")[0]), int(ks.split(":")[-1])
kmeans = {"sklearn": by_sklearn, "faiss": by_faiss}[library]
labels, *others = (kmeans(roots, k) for k in range(first, last + 1))
if others:
    silhouette = import_module("sklearn.metrics").silhouette_score
    labels = max(labels, *others, key=lambda own: silhouette(roots, own, sample_size=2000, random_state=0))
wide[[]].assign(cluster=labels).reset_index().to_parquet(out)
