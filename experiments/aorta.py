"""How far is the default centre-line of a CT of the aorta from the published one?"""

import numpy as np
import torch
from reporting import header, parser, row
from scipy.spatial import KDTree
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

import curvnet
from curvnet.graph.measure import resample
from curvnet.io.volumes import read_scan


def main() -> None:
    options = parser(__doc__).parse_args()
    reader = vtkXMLPolyDataReader()
    reader.SetFileName(str(options.data / "angiography/aorta-centerline.vtp"))
    reader.Update()
    published = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())
    scan = read_scan(options.data / "angiography/aorta.mha")
    volume = torch.from_numpy(scan.data.astype(np.float32))[None, None].to(options.device)
    header("radii", "median, mm", "mean, mm", "95th percentile, mm", "share within 2 mm")
    for radii in (None, (2.5, 9)):
        detector = curvnet.VesselDetector(radii=radii, spacing=scan.geometry.spacing)
        ours = resample(curvnet.trace(detector(volume))[0], 0.1)[0]
        # The published line is in RAS, and covers only the aorta and the iliac arteries.
        distance = KDTree(scan.geometry.in_frame("RAS").to_world(ours)).query(published)[0]
        figures = np.median(distance), distance.mean(), np.quantile(distance, 0.95)
        row(radii or "default", *figures, np.mean(distance < 2), digits=2)


if __name__ == "__main__":
    main()
