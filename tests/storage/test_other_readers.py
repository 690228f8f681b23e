"""Solutions as xarray and VTK read them."""

import numpy as np
import pytest
import xarray
from cases import FEATURES, lopsided
from systems import system
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import pmfg


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_xarray_opens_the_file_beside_load_and_saves_it_again(engine, tmp_path):
    maps = {"hill": np.ones((3, 5)), "iteration": np.zeros((2, 2))}
    solution = pmfg.solve(lopsided(**FEATURES["cap"], data=maps, running_cost="1e6 + hill"), output=tmp_path)
    with xarray.open_dataset(tmp_path / "solution.h5", engine=engine) as data:
        assert data.rho.dims == data.phi.dims == ("t", "x", "y") and data.pressure.dims == ("t_end", "x", "y")
        assert data.rho.sel(t=1, x=solution.x[3], y=solution.y[5]) == pmfg.load(tmp_path).rho[-1, 3, 5]
        np.testing.assert_array_equal(data.flux.sel(direction="y+"), solution.flux[2])
        data.to_netcdf(tmp_path / "copy.nc", engine=engine)
    with xarray.open_dataset(tmp_path / "copy.nc", engine=engine) as copy:
        assert copy.attrs["converged"] == 1
    with xarray.open_datatree(tmp_path / "solution.h5", engine=engine) as tree:
        assert tree["data/hill"].shape == (3, 5) and tree["rho"].shape == (8, 11, 8)


@pytest.mark.parametrize("name", ["1d", "2d", "3d"])
def test_vtk_finds_each_value_at_its_own_place_and_time(name, tmp_path):
    problem = lopsided(**FEATURES[name])
    solution, reader = pmfg.solve(problem, output=tmp_path / "a <b> & c"), vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "a <b> & c/solution.xdmf"))
    reader.UpdateInformation()
    np.testing.assert_allclose(reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()), solution.t)
    for k in (0, 3, -1):
        reader.UpdateTimeStep(solution.t[k])
        mesh = reader.GetOutputDataObject(0)
        points = vtk_to_numpy(mesh.GetPoints().GetData())
        grid = problem.grid
        index = tuple(
            np.rint((points[:, a] - grid.lower[a]) / grid.widths[a]).astype(int) for a in range(grid.dimension)
        )
        assert len(set(zip(*index, strict=True))) == np.prod(grid.cells)
        for field in ("rho", "phi"):
            np.testing.assert_array_equal(
                vtk_to_numpy(mesh.GetPointData().GetArray(field)), getattr(solution, field)[k][index]
            )


@pytest.mark.parametrize("name", ["pair", "ergodic"])
def test_vtk_has_each_population_by_name(name, tmp_path):
    solution, reader = pmfg.solve(system(name), output=tmp_path), vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "solution.xdmf"))
    reader.UpdateTimeStep(1.0)
    wanted = solution.rho[1] if solution.t is None else solution.rho[1, -1]
    np.testing.assert_array_equal(
        vtk_to_numpy(reader.GetOutputDataObject(0).GetPointData().GetArray("rho_b")), wanted.ravel()
    )


@pytest.mark.parametrize("name", ["2d", "3d", "3d maps"])
def test_vtk_integrates_a_positive_mass(name, tmp_path):
    problem = system(name) if name == "3d maps" else lopsided(**FEATURES[name])
    solution, reader, integrator = pmfg.solve(problem, output=tmp_path), vtkXdmfReader(), vtkIntegrateAttributes()
    reader.SetFileName(str(tmp_path / "solution.xdmf"))
    reader.UpdateTimeStep(solution.t[-1])
    integrator.SetInputData(reader.GetOutputDataObject(0))
    integrator.Update()
    wanted, label = (solution.rho[1, -1], "rho_b") if solution.populations else (solution.rho[-1], "rho")
    for width in problem.grid.widths:
        wanted = np.trapezoid(wanted, dx=width, axis=0)
    assert integrator.GetOutput().GetPointData().GetArray(label).GetValue(0) == pytest.approx(wanted, rel=0.02)
    for engine in ("h5netcdf", "netcdf4"):
        with xarray.open_datatree(tmp_path / "solution.h5", engine=engine) as tree:
            assert tree["rho"].shape == solution.rho.shape
