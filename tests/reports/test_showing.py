import pytest


@pytest.mark.slow
def test_a_notebook_shows_each_plot_once():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    first = "import reactorkit as rk\nrun = rk.simulate(rk.models.VanDeVusse(), duration=0.01)\nrun.plot()"
    pictures = {first: 1, "run.plot();": 1, "figure = run.plot()": 1, "figure": 1, "run.plot()\nrun.plot()": 2}
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, pictures)))
    nbclient.execute(book)
    shown = [sum("image/png" in output.get("data", ()) for output in cell.outputs) for cell in book.cells]
    assert shown == list(pictures.values())
