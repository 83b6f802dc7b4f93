#include "python/arrays.hpp"

#include "python/bindings.hpp"

namespace pkd::python {
namespace {

// Up to this many bytes, NumPy's own memory costs less than handing a buffer over.
constexpr size_t kSmallArrayBytes = 8192;

}  // namespace

AnyRows as_rows(const py::array& points, size_t dims) {
  if (points.ndim() == 0 || size_t(points.shape()[points.ndim() - 1]) != dims || dims == 0)
    throw py::type_error("expected an array with one column for each dimension");
  const size_t count = size_t(points.size()) / dims;
  if (points.itemsize() == sizeof(float))
    return Rows<float>{as_span<float>(points).data(), count, dims};
  return Rows<double>{as_span<double>(points).data(), count, dims};
}

AnyRows as_rows(const py::array& points) {
  return as_rows(points, size_t(points.shape(points.ndim() - 1)));
}

Places places_of(const py::array& lat, const py::array& lon) {
  const auto size = size_t((lat.ndim() ? lat : lon).size());
  const auto column = [size](const py::array& degrees) -> AnyRows {
    const size_t stride = degrees.ndim() ? 1 : 0;
    if (stride && size_t(degrees.size()) != size) throw py::type_error("expected one shape");
    if (Array<float>::check_(degrees))
      return Rows<float>{as_span<float>(degrees).data(), size, 1, stride};
    return Rows<double>{as_span<double>(degrees).data(), size, 1, stride};
  };
  return {column(lat), column(lon), size, AngleUnit::kDegrees};
}

Shape leading_shape(const py::array& points) {
  Shape shape;
  shape.reserve(size_t(points.ndim()));  // results often get one more axis
  shape.assign(points.shape(), points.shape() + points.ndim() - 1);
  return shape;
}

py::array adopt_bytes(Buffer<char> bytes, const py::dtype& type, Shape shape) {
  if (bytes.size() <= kSmallArrayBytes) {
    py::array array(type, std::move(shape));
    std::ranges::copy(bytes, static_cast<char*>(array.mutable_data()));
    return array;
  }
  const void* data = bytes.data();
  return {type, std::move(shape), data, py::cast(std::move(bytes))};
}

py::array empty_array(const py::dtype& type, Shape shape) {
  auto bytes = size_t(type.itemsize());
  for (const py::ssize_t length : shape) bytes *= size_t(length);
  if (bytes <= kSmallArrayBytes) return {type, std::move(shape)};
  return adopt_bytes(Buffer<char>(bytes), type, std::move(shape));
}

py::tuple to_tuple(Hits hits, Id id_count) {
  const py::object distances =
      hits.distances.data() ? py::object(to_array(std::move(hits.distances))) : py::none();
  return tuple_of(to_array(std::move(hits.offsets)), to_array(std::move(hits.ids)), distances,
                  id_count);
}

void bind_arrays(py::module_& module) {
  // NumPy lets an array be made writeable again only if its owner offers a writeable buffer.
  py::class_<Buffer<char>>(module, "Memory", py::buffer_protocol(), py::module_local())
      .def_buffer([](Buffer<char>& bytes) {
        return py::buffer_info(reinterpret_cast<uint8_t*>(bytes.data()), py::ssize_t(bytes.size()));
      });
}

}  // namespace pkd::python
