site_name: pkdtree
site_description: A fast, exact spatial index for Python
site_dir: build/site
use_directory_urls: false  # so that the pages also open from disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

nav:
  - index.md
  - Learn: [tutorial.md, recipes.md, examples.md, coming-from.md]
  - Use: [input.md, updates.md, numba.md, neighbor-lists.md, geometries.md, clustering.md, dask.md, pim.md, robustness.md]
  - Look up: [reference.md, benchmarks.md, benchmark-tables.md, file-format.md, platforms.md, architecture.md]
  - API:
      - Overview: api.md
      - Trees:
          - KDTree: api/KDTree.md
          - GeoTree: api/GeoTree.md
          - RTree: api/RTree.md
          - cKDTree: api/cKDTree.md
          - cKDTreeNode: api/cKDTreeNode.md
          - Hits: api/Hits.md
          - PrincipalAxes: api/PrincipalAxes.md
          - Stats: api/Stats.md
      - Neighbour lists:
          - neighbor_list: api/neighbor_list.md
          - NeighborList: api/NeighborList.md
          - ase.neighbor_list: api/ase.neighbor_list.md
      - Clustering:
          - cluster.DBSCAN: api/cluster.DBSCAN.md
          - cluster.HDBSCAN: api/cluster.HDBSCAN.md
          - cluster.DensityPeaks: api/cluster.DensityPeaks.md
          - cluster.spanning_tree: api/cluster.spanning_tree.md
          - cluster.linkage: api/cluster.linkage.md
      - Utilities:
          - progress: api/progress.md
          - patch: api/patch.md
          - build_info: api/build_info.md
          - plot: api/plot.md
      - Dask, Numba and pykdtree:
          - dask.KDTree: api/dask.KDTree.md
          - dask.GeoTree: api/dask.GeoTree.md
          - numba: api/numba.md
          - pykdtree.KDTree: api/pykdtree.KDTree.md
      - scikit-learn:
          - sklearn.NearestNeighbors: api/sklearn.NearestNeighbors.md
          - sklearn.KDTree: api/sklearn.KDTree.md
          - sklearn.BallTree: api/sklearn.BallTree.md
          - sklearn.KNeighborsClassifier: api/sklearn.KNeighborsClassifier.md
          - sklearn.RadiusNeighborsClassifier: api/sklearn.RadiusNeighborsClassifier.md
          - sklearn.KNeighborsRegressor: api/sklearn.KNeighborsRegressor.md
          - sklearn.RadiusNeighborsRegressor: api/sklearn.RadiusNeighborsRegressor.md
          - sklearn.LocalOutlierFactor: api/sklearn.LocalOutlierFactor.md
          - sklearn.KernelDensity: api/sklearn.KernelDensity.md
          - sklearn.KNeighborsTransformer: api/sklearn.KNeighborsTransformer.md
          - sklearn.RadiusNeighborsTransformer: api/sklearn.RadiusNeighborsTransformer.md
          - sklearn.kneighbors_graph: api/sklearn.kneighbors_graph.md
          - sklearn.radius_neighbors_graph: api/sklearn.radius_neighbors_graph.md
      - PIM simulator:
          - pim.Machine: api/pim.Machine.md
          - pim.Cost: api/pim.Cost.md
          - pim.Hardware: api/pim.Hardware.md
          - pim.UPMEM: api/pim.UPMEM.md
          - pim.leaf_search: api/pim.leaf_search.md

extra_css: [api/style.css]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - show_scripts:ShowScriptsExtension
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            group_by_category: false  # so that a page's own list of members sets their order
            heading_level: 1
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_source: false
