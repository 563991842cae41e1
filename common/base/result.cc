#include "common/base/result.h"

#include <spdlog/spdlog.h>

#include <cstdlib>

namespace lhrs {

void abort_at(std::source_location where) {
  spdlog::critical("broken invariant at {}:{}", where.file_name(), where.line());
  spdlog::default_logger()->flush();
  std::abort();
}

}  // namespace lhrs
