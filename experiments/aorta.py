"""How far is the default centre-line of a CT of the aorta from the published one?"""

import numpy as np
from reporting import header, parser, row
from scipy.spatial import KDTree
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

import curvnet
from curvnet.graph.measure import resample


def main() -> None:
    options = parser(__doc__).parse_args()
    reader = vtkXMLPolyDataReader()
    reader.SetFileName(str(options.data / "angiography/aorta-centerline.vtp"))
    reader.Update()
    published = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())
    lines = reader.GetOutput().GetLines()
    cuts = vtk_to_numpy(lines.GetOffsetsArray())[1:-1]
    routes = [published[x] for x in np.split(vtk_to_numpy(lines.GetConnectivityArray()), cuts)]
    scan = options.data / "angiography/aorta.mha"
    header("detector", "median, mm", "mean, mm", "95th percentile, mm", "share within 2 mm")
    for name, mode in (("the default", None), ("classical", "full")):
        result = curvnet.process_scan(scan, mode=mode, device=options.device)
        ours = resample(result.graph, 0.1)[0]
        # The published line is in RAS, and covers only the aorta and the iliac arteries.
        distance = KDTree(result.geometry.in_frame("RAS").to_world(ours)).query(published)[0]
        figures = np.median(distance), distance.mean(), np.quantile(distance, 0.95)
        row(name, *figures, np.mean(distance < 2), digits=2)
        in_lps = [x * [-1, -1, 1] for x in routes]
        paths = (resample(result.path(x[0], x[-1]), 0.1)[0][:, ::-1] for x in in_lps)
        pairs = zip(paths, in_lps, strict=True)
        distance = np.concatenate([KDTree(ours).query(theirs)[0] for ours, theirs in pairs])
        figures = np.median(distance), distance.mean(), np.quantile(distance, 0.95)
        row(f"{name}, `path` between its ends", *figures, np.mean(distance < 2), digits=2)


if __name__ == "__main__":
    main()
