"""3D views. Things are arranged into panels, drawn as one scene, and put in a window or a page.

Unlike the rest of mpitwin, meshes here are in mm, as their rulers are.
"""
