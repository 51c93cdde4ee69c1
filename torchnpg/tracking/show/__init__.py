"""How a run is shown: TensorBoard, plots, tables and the summary in words."""
