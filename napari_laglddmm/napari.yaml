name: napari-laglddmm
display_name: LagLDDMM
categories: ["Transformations", "Image Processing"]
contributions:
  commands:
    - id: napari-laglddmm.registration
      title: Register two images
      python_name: napari_laglddmm.gui.registration_widget:RegistrationWidget
    - id: napari-laglddmm.apply
      title: Apply a transform
      python_name: napari_laglddmm.gui.apply_widget:ApplyWidget
    - id: napari-laglddmm.read
      title: Open an image with its geometry
      python_name: napari_laglddmm.gui.contributions:get_reader
    - id: napari-laglddmm.open_folder
      title: Open a DICOM or OME-Zarr folder…
      python_name: napari_laglddmm.gui.open_folder:open_folder
    - id: napari-laglddmm.write_image
      title: Save an image with its geometry
      python_name: napari_laglddmm.gui.contributions:write_image_layer
    - id: napari-laglddmm.write_labels
      title: Save labels with their geometry
      python_name: napari_laglddmm.gui.contributions:write_labels_layer
    - id: napari-laglddmm.write_shapes
      title: Save shapes and points as GeoJSON
      python_name: napari_laglddmm.gui.contributions:write_shapes
    - id: napari-laglddmm.sections
      title: Serial sections
      python_name: napari_laglddmm.gui.contributions:sections
    - id: napari-laglddmm.c_shape
      title: Disc and C
      python_name: napari_laglddmm.gui.contributions:c_shape
    - id: napari-laglddmm.gaussian
      title: Gaussian rings
      python_name: napari_laglddmm.gui.contributions:gaussian
    - id: napari-laglddmm.cardiac_pet
      title: Cardiac PET pair
      python_name: napari_laglddmm.gui.contributions:cardiac_pet
    - id: napari-laglddmm.gated_pet
      title: Gated cardiac PET
      python_name: napari_laglddmm.gui.contributions:gated_pet
    - id: napari-laglddmm.mouse_pet
      title: Mouse heart PET
      python_name: napari_laglddmm.gui.contributions:mouse_pet
  widgets:
    - {command: napari-laglddmm.registration, display_name: Registration}
    - {command: napari-laglddmm.apply, display_name: Apply transform}
  menus:
    napari/file/io_utilities:
      - command: napari-laglddmm.open_folder
    napari/layers/register:
      - command: napari-laglddmm.registration
      - command: napari-laglddmm.apply
  readers:
    - command: napari-laglddmm.read
      filename_patterns:
        ["*.nii", "*.nii.gz", "*.hdr", "*.img", "*.mgz", "*.mgh", "*.nrrd", "*.nhdr", "*.mha", "*.mhd",
         "*.dcm", "*.ima", "*.svs", "*.geojson", "*zarr.json", "*.zattrs*"]
      # napari would ask which reader to use for every folder, since it cannot ask us.
      accepts_directories: false
  writers:
    - command: napari-laglddmm.write_image
      display_name: Image with geometry
      layer_types: ["image"]
      filename_extensions: [".nii.gz", ".nii", ".nrrd", ".mha", ".zarr"]
    - command: napari-laglddmm.write_labels
      display_name: Labels with geometry
      layer_types: ["labels"]
      filename_extensions: [".nii.gz", ".nii", ".nrrd", ".mha", ".zarr"]
    - command: napari-laglddmm.write_shapes
      display_name: GeoJSON for QuPath
      layer_types: ["shapes*", "points*"]
      filename_extensions: [".geojson"]
  sample_data:
    - {key: c_shape, command: napari-laglddmm.c_shape, display_name: Disc and C (synthetic)}
    - {key: gaussian, command: napari-laglddmm.gaussian, display_name: Gaussian rings of equal mass (synthetic)}
    - {key: cardiac_pet, command: napari-laglddmm.cardiac_pet, display_name: Cardiac PET pair (synthetic)}
    - {key: gated_pet, command: napari-laglddmm.gated_pet, display_name: "Cardiac PET, 8 gates (synthetic)"}
    - {key: sections, command: napari-laglddmm.sections, display_name: Serial sections (synthetic)}
    - {key: mouse_pet, command: napari-laglddmm.mouse_pet, display_name: "Mouse heart PET (download; EIMI, University of Münster)"}
