from nhpp_dask.analysis.fitting import problem_for, recipe_for
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.settings.model import Fitting


def default_search(data, k):
    fitting = Fitting()
    recipe = recipe_for(data, fitting, "shape")
    return Search.of(data, problem_for(data, fitting, recipe, None, k), fitting, recipe)
