// The program that libFuzzer drives. LHRS_FUZZ names the target, and LHRS_CORPUS a folder to which
// it first adds the target's own corpus.
#include <spdlog/spdlog.h>

#include <fstream>

#include "tests/fuzz/targets.h"

namespace {

lhrs::fuzz::Target chosen{};

}  // namespace

// NOLINTBEGIN(readability-identifier-naming): the names are libFuzzer's.
extern "C" int LLVMFuzzerInitialize(int* /*argc*/, char*** /*argv*/) {
  spdlog::set_level(spdlog::level::critical);
  const char* name = std::getenv("LHRS_FUZZ");
  const auto targets = lhrs::fuzz::all_targets();
  if (name == nullptr || !targets.contains(name)) {
    fmt::print(stderr, "fuzzer: LHRS_FUZZ names no target; use frames, requests, disk or text\n");
    std::exit(2);
  }
  chosen = targets.at(name);
  if (const char* folder = std::getenv("LHRS_CORPUS")) {
    size_t number = 0;
    for (const std::string& input : chosen.corpus())
      std::ofstream(fmt::format("{}/own-{}", folder, ++number)) << input;
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  chosen.run({reinterpret_cast<const char*>(data), size});
  return 0;
}
// NOLINTEND(readability-identifier-naming)
