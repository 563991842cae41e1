#include "server/node/disk_watch.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"

namespace lhrs {

void DiskWatch::check(NodeStore& store, bool probes) {
  const Limits& limits = runtime_.limits();
  if (runtime_.now() >= sampled_.at + limits.slow_for / 8) {
    if (store.tables().syncs().count() > sampled_.syncs) {
      take_sample(store);
    } else if (probes && tasks_.empty()) {
      tasks_.spawn(probe(store));
    }
  }
  if (hangs_ || store.busy_since() > runtime_.now() - limits.disk_hangs_after) return;
  reached("disk hangs");
  spdlog::error("the disk has not finished a sync or read for {}; leaving all groups until it does",
                format_duration(limits.disk_hangs_after));
  hangs_ = true;
  tasks_.spawn(await_disk(store));
}

// A disk that is merely busy must not pass for slow, so a sync's time is shared out among the reads
// beside it and the bytes before it.
void DiskWatch::take_sample(NodeStore& store) {
  constexpr uint64_t kBytesPerRequest = 256 * kKiB;
  const SharedSync& log = store.tables().syncs();
  const Totals now{runtime_.now(), log.count(), log.total_time(), store.fetcher().total_time(),
                   store.moved_bytes()};
  const uint64_t syncs = now.syncs - sampled_.syncs;
  const Duration syncing = now.sync_time - sampled_.sync_time;
  const uint64_t reads_at_once = (now.read_time - sampled_.read_time) / (now.at - sampled_.at);
  const uint64_t requests =
      syncs * (1 + reads_at_once) + (now.bytes - bytes_before_) / kBytesPerRequest;
  sync_time_ = syncing / static_cast<int64_t>(syncs);
  request_time_ = syncing / static_cast<int64_t>(requests);
  bytes_before_ = std::exchange(sampled_, now).bytes;
}

Task<> DiskWatch::probe(NodeStore& store) {
  touch_();
  co_await store.sync();
}

// A disk that only crawls must not be taken back after each sync, to stall its groups again.
Task<> DiskWatch::await_disk(NodeStore& store) {
  const Duration limit = runtime_.limits().disk_hangs_after / 4;
  for (;; co_await runtime_.sleep(limit / 8)) {
    const Time start = runtime_.now();
    touch_();
    co_await store.sync_all();
    if (std::min(start, store.busy_since()) > runtime_.now() - limit) break;
  }
  spdlog::info("the disk answers again");
  hangs_ = false;
}

void DiskWatch::add_to(pb::Report& report) const {
  report.set_disk_hangs(hangs_);
  report.set_sync_us(sync_time_ / 1us);
  report.set_request_us(request_time_ / 1us);
}

}  // namespace lhrs
