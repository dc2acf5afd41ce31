"""Centre-lines as graphs: tracing, spanning trees and measurements."""
