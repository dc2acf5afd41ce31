"""The algorithms that lower the energy. They are private: use them through `CurvatureLayer`."""
