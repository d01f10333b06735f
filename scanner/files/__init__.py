"""What every file format needs: safe writing, large arrays, text, units and HDF5."""
