#include "common/coding/code.h"

#include "common/base/spelling.h"
#include "common/coding/reed_solomon.h"

namespace lhrs {

Result<std::unique_ptr<ErasureCode>> make_code(std::string_view name, uint32_t group_size) {
  TRY(choose_name(name, {"rs8"}, "a code"));
  return std::unique_ptr<ErasureCode>(std::make_unique<ReedSolomon>(group_size));
}

}  // namespace lhrs
