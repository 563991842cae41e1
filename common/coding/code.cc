#include "common/coding/code.h"

#include "common/base/units.h"
#include "common/coding/reed_solomon.h"

namespace lhrs {

Result<std::unique_ptr<ErasureCode>> make_code(std::string_view name, uint32_t group_size) {
  if (name != "rs8") return invalid("this version has no code " + quote(name) + "; use rs8");
  return std::unique_ptr<ErasureCode>(std::make_unique<ReedSolomon>(group_size));
}

}  // namespace lhrs
