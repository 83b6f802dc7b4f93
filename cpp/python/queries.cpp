// Queries from points.

#include "python/bindings.hpp"
#include "python/lists.hpp"

namespace pkd::python {
namespace {

using Mask = py::object;  // None, or an array of bytes

py::tuple arrays_of(KnnResult result) {
  return py::make_tuple(to_array(std::move(result.distances)), to_array(std::move(result.ids)));
}

// With x = None, the queries are the tree's own points.
py::tuple query(TreeEngine& self, const py::object& x, size_t k, const Array<int64_t>& ranks,
                double eps, double p, double upper_bound, const Mask& mask, uint8_t strategy,
                size_t workers) {
  const KnnOptions options{
      {p, eps, optional_span<uint8_t>(mask)}, k, as_span(ranks), upper_bound, Strategy{strategy}};
  if (x.is_none()) return arrays_of(self.knn_self(options, {workers}));
  return arrays_of(self.knn(as_any_rows(x, self.dims()), options, {workers}));
}

// NaN for anything but a plain float or int.
double plain_number(py::handle value) {
  if (PyFloat_Check(value.ptr())) return PyFloat_AS_DOUBLE(value.ptr());
  if (!PyLong_CheckExact(value.ptr())) return NAN;
  int overflow = 0;
  const auto number = double(PyLong_AsLongLongAndOverflow(value.ptr(), &overflow));
  return overflow ? NAN : number;
}

// Reads a tuple, list or exact ndarray of `dims` plain numbers.
bool read_point(py::handle x, size_t dims, double* point) {
  if (PyTuple_CheckExact(x.ptr()) || PyList_CheckExact(x.ptr())) {
    const py::tuple items(py::reinterpret_borrow<py::object>(x));
    if (items.size() != dims) return false;
    for (size_t d = 0; d < dims; ++d) point[d] = plain_number(PyTuple_GET_ITEM(items.ptr(), d));
    return true;
  }
  if (Py_TYPE(x.ptr()) != py::detail::npy_api::get().PyArray_Type_) return false;
  const auto array = py::reinterpret_borrow<py::array>(x);
  if (array.ndim() != 1 || size_t(array.shape(0)) != dims) return false;
  const bool wide = py::array_t<double, 0>::check_(x);
  if (!wide && !py::array_t<float, 0>::check_(x)) return false;
  const auto* at = static_cast<const char*>(array.data());
  for (size_t d = 0; d < dims; ++d, at += array.strides(0)) {
    point[d] = wide ? simd::load_as<double>(at) : simd::load_as<float>(at);
  }
  return true;
}

// The short way for one point with ordinary arguments, where the Python layer's checks would cost
// more than the search. Returns None to leave anything else, errors included, to the long way.
py::object query_one(TreeEngine& self, py::handle x, py::handle k, py::handle eps, py::handle p,
                     py::handle upper_bound, bool numpy_id) {
  constexpr size_t kMostDims = 6;  // beyond this the search itself is the cost
  constexpr double kMostK = 4096;  // or this
  double point[kMostDims];
  if (self.dims() > kMostDims || !read_point(x, self.dims(), point)) return py::none();
  const double count = PyLong_CheckExact(k.ptr()) ? plain_number(k) : 0;
  KnnOptions options{{plain_number(p), plain_number(eps), {}}, 1, {}, plain_number(upper_bound)};
  if (!(count >= 1 && count <= kMostK && options.p >= 1 && options.eps >= 0 &&
        options.upper_bound >= 0) ||
      !std::all_of(point, point + self.dims(), [](double value) { return std::isfinite(value); })) {
    return py::none();
  }
  options.k = size_t(count);
  if (options.k > 1) {
    Array<double> distances(py::ssize_t(options.k));
    Array<Id> ids(py::ssize_t(options.k));
    self.knn_one(point, options, distances.mutable_data(), ids.mutable_data());
    return py::make_tuple(distances, ids);
  }
  double distance = 0;
  Id id = 0;
  self.knn_one(point, options, &distance, &id);
  return py::make_tuple(distance, numpy_id ? py::cast(py::make_scalar(id)) : py::int_(id));
}

RadiusOptions radius_options(const AnyRows& rows, const Array<double>& radii, double p,
                             const Mask& mask) {
  if (radii.size() != 1 && size_t(radii.size()) != row_count(rows))
    throw std::invalid_argument("expected one radius, or one for each query");
  return {{p, 0, optional_span<uint8_t>(mask)}, as_span(radii)};
}

void bind_radius(TreeClass& tree) {
  tree.def("query_radius",
           [](TreeEngine& self, const py::array& x, const Array<double>& radii, double p,
              bool distances, bool sort, size_t most, const Mask& mask, size_t workers) {
             const AnyRows rows = as_any_rows(x, self.dims());
             RadiusOptions options = radius_options(rows, radii, p, mask);
             options.order = sort ? HitOrder::kByDistance : HitOrder::kAny;
             options.most = most;
             options.format.distances = distances;
             return to_tuple(self.query_radius(rows, options, {workers}));
           });
  tree.def("ball_lists", [](TreeEngine& self, const py::array& x, const Array<double>& radii,
                            double p, size_t workers) {
    const AnyRows rows = as_any_rows(x, self.dims());
    RadiusOptions options = radius_options(rows, radii, p, py::none());
    options.order = HitOrder::kById;
    options.format.extra_bytes = kListBytesPerHit;
    return to_lists(self.query_radius(rows, options, {workers}), {}, row_count(rows));
  });
  tree.def("count_radius", [](TreeEngine& self, const py::array& x, const Array<double>& radii,
                              double p, size_t workers) {
    const AnyRows rows = as_any_rows(x, self.dims());
    const RadiusOptions options = radius_options(rows, radii, p, py::none());
    return to_array(self.count_radius(rows, options, {workers}));
  });
}

}  // namespace

void bind_queries(TreeClass& tree) {
  tree.def("query", &query);
  tree.def("query_one", &query_one);
  bind_radius(tree);
}

}  // namespace pkd::python
