from .graphs import write_graph as write_graph
from .pictures import read_picture as read_picture
from .volumes import read_scan as read_scan
