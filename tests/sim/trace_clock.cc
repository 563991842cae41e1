#include "tests/sim/trace_clock.h"

#include <spdlog/pattern_formatter.h>
#include <spdlog/spdlog.h>

namespace lhrs::sim {
namespace {

class SimulatedSeconds final : public spdlog::custom_flag_formatter {
 public:
  SimulatedSeconds(const World& world, Time start) : world_(world), start_(start) {}

  void format(const spdlog::details::log_msg& /*line*/, const std::tm& /*time*/,
              spdlog::memory_buf_t& out) override {
    fmt::format_to(std::back_inserter(out), "{:.6f}",
                   std::chrono::duration<double>(world_.now() - start_).count());
  }
  std::unique_ptr<custom_flag_formatter> clone() const override {
    return std::make_unique<SimulatedSeconds>(world_, start_);
  }

 private:
  const World& world_;
  Time start_;
};

}  // namespace

TraceClock::TraceClock(const World& world) {
  auto formatter = std::make_unique<spdlog::pattern_formatter>();
  formatter->add_flag<SimulatedSeconds>('*', world, world.now()).set_pattern("%* [%l] %v");
  spdlog::set_formatter(std::move(formatter));
}

TraceClock::~TraceClock() { spdlog::set_pattern("%+"); }

}  // namespace lhrs::sim
