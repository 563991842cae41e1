#pragma once

#include "common/runtime/simulated/simulated_disk.h"
#include "server/store/tables.h"

namespace lhrs {

// A node's tables on a simulated disk, for tests that restart them.
class CrashingTables {
 protected:
  void run(Task<> task) {
    Scope scope;
    process_->enter([&] { scope.spawn(std::move(task)); });
    world_.run_until([&] { return scope.empty(); }, 1min);
  }
  // All that uses the tables must be gone.
  void reopen_tables(bool cut_power) {
    tables_.reset();
    if (cut_power) disk_.cut_power();
    process_ = std::make_unique<SimulatedProcess>(world_, "node");
    disk_.attach(*process_);
    tables_ = std::make_unique<Tables>(*process_, disk_);
    run(tables_->open());
  }
  // None of them is zero.
  Bytes random_bytes(size_t size) {
    const Bytes bytes = Bytes::uninitialized(size);
    for (uint8_t& byte : bytes.span()) byte = static_cast<uint8_t>(1 + world_.below(255));
    return bytes;
  }

  World world_{1};
  SimulatedDisk disk_{world_};
  std::unique_ptr<SimulatedProcess> process_;
  std::unique_ptr<Tables> tables_;
};

}  // namespace lhrs
