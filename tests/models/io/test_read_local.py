"""Files that refer to a server, which is our own, on loopback, and must hear nothing."""

import json
import os
import select
import socket
import zipfile

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from fieldplan.models import Grid, Layer, read_landscape, read_sites, write_raster
from fieldplan.models.io.vectors.layers import read_features
from fieldplan.solvers import InputError
from rasterio.vrt import WarpedVRT

GRID = Grid(4, 4, 10, 10, 350_000, 6_780_000)
VALUES = np.arange(16.0).reshape(4, 4) + 0.5


@pytest.fixture
def listener(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server


def address(server):
    return f"http://127.0.0.1:{server.getsockname()[1]}/map"


def was_called(server):
    return bool(select.select([server], [], [], 0)[0])


@pytest.fixture
def url(listener):
    yield address(listener)
    assert not was_called(listener)


def mosaic(source):
    return (
        '<VRTDataset rasterXSize="4" rasterYSize="4">'
        "<GeoTransform>350000, 10, 0, 6780040, 0, -10</GeoTransform>"
        '<VRTRasterBand dataType="Float64" band="1"><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{source}</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )


def service(url):
    return (
        f'<GDAL_WMS><Service name="WMS"><ServerUrl>{url}</ServerUrl><Layers>a</Layers></Service>'
        "<DataWindow><UpperLeftX>0</UpperLeftX><UpperLeftY>4</UpperLeftY>"
        "<LowerRightX>4</LowerRightX><LowerRightY>0</LowerRightY><SizeX>4</SizeX><SizeY>4</SizeY>"
        "</DataWindow><BandsCount>1</BandsCount><Timeout>1</Timeout></GDAL_WMS>"
    )


def layers(url):
    return (
        '<OGRVRTDataSource><OGRVRTLayer name="a">'
        f"<SrcDataSource>{url}.geojson</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
    )


def test_the_listener_hears_gdal_when_it_is_left_to_itself(tmp_path, listener):
    (tmp_path / "a.xml").write_text(service(address(listener)))
    with pytest.raises(rasterio.RasterioIOError), rasterio.open(tmp_path / "a.xml") as file:
        file.read()
    assert was_called(listener)


MOSAICS = {
    "plain": mosaic,
    "curl": lambda url: mosaic(f"/vsicurl/{url}"),
    "cdata": lambda url: mosaic(f"<![CDATA[/vsicurl/{url}]]>"),
    "references": lambda url: mosaic("".join(f"&#{ord(letter)};" for letter in url)),
    "capitals": lambda url: mosaic(url).replace("SourceFilename", "SOURCEFILENAME"),
    "attribute": lambda url: mosaic("").replace(
        "<SimpleSource", f'<SimpleSource SourceFilename="{url}"'
    ),
    "variable": lambda url: mosaic(f'NETCDF:"{url}":v'),
    "inline": lambda url: mosaic(f"<![CDATA[{service(url)}]]>"),
    "over a service": lambda url: mosaic("service.xml"),
    "over a mosaic": lambda url: mosaic("inner.tif"),
    "a service": service,
}


@pytest.mark.parametrize("form", MOSAICS)
def test_a_raster_that_refers_to_a_server_is_refused(tmp_path, url, form):
    (tmp_path / "service.xml").write_text(service(url))
    (tmp_path / "inner.tif").write_text(mosaic("service.xml"))
    (tmp_path / "a.vrt").write_text(MOSAICS[form](url))
    with pytest.raises(InputError, match="local files only"):
        read_landscape({"a": tmp_path / "a.vrt"})


@pytest.mark.parametrize("suffix", ["msk", "ovr"])
def test_masks_and_overviews_are_local_too(tmp_path, url, suffix):
    write_raster(tmp_path / "a.tif", VALUES, GRID)
    (tmp_path / f"a.tif.{suffix}").write_text(service(url))
    with pytest.raises(InputError, match="local files only"):
        read_landscape({"a": tmp_path / "a.tif"}, cell_size=20)


@pytest.mark.parametrize("driver", ["GTiff", "AAIGrid", "netCDF"])
def test_local_mosaics_are_read(tmp_path, driver):
    write_raster(tmp_path / "a.tif", VALUES, GRID, crs="EPSG:2154")
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a & b.map", driver=driver)
    (tmp_path / "inner.vrt").write_text(mosaic("a &amp; b.map"))
    (tmp_path / "outer.vrt").write_text(mosaic("<![CDATA[inner.vrt]]>"))
    assert (read_landscape({"a": tmp_path / "outer.vrt"}).layers["a"] == VALUES).all()


def test_mosaics_of_a_variable_and_of_raw_bytes(tmp_path):
    write_raster(tmp_path / "a.tif", VALUES, GRID)
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.nc", driver="netCDF")
    (tmp_path / "a.vrt").write_text(mosaic('NETCDF:"a.nc":Band1'))
    VALUES.tofile(tmp_path / "a.raw")
    raw = mosaic("a.raw").replace('band="1"><SimpleSource', 'subClass="VRTRawRasterBand"')
    (tmp_path / "b.vrt").write_text(raw.replace("</SimpleSource>", ""))
    for name in ("a.vrt", "b.vrt"):
        assert (read_landscape({"a": tmp_path / name}).layers["a"] == VALUES).all()


def test_overviews_that_the_metadata_names_are_not_opened(tmp_path, url):
    write_raster(tmp_path / "a.tif", VALUES, GRID)
    entry = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{url}</MDI></Metadata>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{entry}</PAMDataset>")
    with pytest.raises(InputError, match="local files only"):
        read_landscape({"a": tmp_path / "a.tif"})


def test_a_warped_mosaic_is_read_only_over_a_local_file(tmp_path, url):
    write_raster(tmp_path / "a.tif", VALUES, GRID, crs="EPSG:2154")
    with rasterio.open(tmp_path / "a.tif") as file, WarpedVRT(file) as warped:
        rasterio.shutil.copy(warped, tmp_path / "w.vrt", driver="VRT")
    assert (read_landscape({"a": tmp_path / "w.vrt"}).layers["a"] == VALUES).all()
    (tmp_path / "a.tif").write_text(service(url))
    with pytest.raises(InputError, match="local files only"):
        read_landscape({"a": tmp_path / "w.vrt"})


def test_a_mosaic_of_itself_is_refused(tmp_path):
    (tmp_path / "a.vrt").write_text(mosaic("a.vrt"))
    with pytest.raises(InputError, match="refers to itself"):
        read_landscape({"a": tmp_path / "a.vrt"})


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("suffix", ["shp", "gpkg", "fgb", "tab", "kml", "gpx", "geojson", "gdb"])
def test_a_vector_file_is_what_its_name_says(tmp_path, url, suffix, zipped):
    path = tmp_path / f"a.{suffix}"
    path.write_text(layers(url))
    if zipped:
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            archive.write(path, path.name)
    with pytest.raises(InputError, match=r"cannot be read as a vector file|expected GeoJSON"):
        read_sites(tmp_path / "a.zip" if zipped else path)


@pytest.mark.parametrize("holder", ["collection", "geometry"])
def test_a_linked_system_is_not_fetched(tmp_path, url, holder):
    outline = {"type": "Polygon", "coordinates": [[[0, 0], [40, 0], [40, 40], [0, 40], [0, 0]]]}
    collection = {"type": "FeatureCollection", "features": [{"geometry": outline}]}
    link = {"type": "link", "properties": {"href": url, "type": "proj4"}}
    (outline if holder == "geometry" else collection)["crs"] = link
    (tmp_path / "a.geojson").write_text(json.dumps(collection))
    with pytest.raises(InputError, match="only local files"):
        read_landscape(boundary=tmp_path / "a.geojson", cell_size=10)
    stated = Layer(tmp_path / "a.geojson", crs="none")
    assert read_landscape(boundary=stated, cell_size=10).grid.shape == (4, 4)


def test_links_in_kml_are_not_followed(tmp_path, url):
    (tmp_path / "a.kml").write_text(
        f"<kml><!-- {layers(url)} --><Document><NetworkLink><Link><href>{url}</href></Link>"
        f"</NetworkLink><Placemark><name>A</name><styleUrl>{url}#s</styleUrl>"
        "<Point><coordinates>2,3</coordinates></Point></Placemark></Document></kml>"
    )
    assert "A" in read_features(tmp_path / "a.kml").table.text("name")
