#include "fs/fsck/fsck.h"

#include <fmt/format.h>

#include "fs/fsck/dropped_writes.h"
#include "fs/fsck/faults.h"

namespace lhrs {
namespace {

// One repair can uncover the next: a lost directory's entries go, and then their files have no
// name.
constexpr int kMostRounds = 12;
// Longer than any operation of a live mount stays half done.
constexpr Duration kTimeToPass = 1500ms;

constexpr Duration kTimeToServe = 1min;

Task<Result<pb::VolumeStatus>> status_of(Client& client) {
  pb::Request request;
  request.mutable_status();
  CO_LET(const pb::Reply reply, co_await client.locator().ask_coordinator(
                                    request, client.runtime().now() + client.io_timeout()));
  co_return reply.status();
}

Task<Status> give_up_lost_buckets(Client& client, FsckReport& report) {
  Runtime& runtime = client.runtime();
  Time deadline = runtime.now() + kTimeToServe;
  pb::Request request;
  request.mutable_accept_loss();
  CO_LET(const pb::Reply reply, co_await client.locator().ask_coordinator(request, deadline));
  report.outdated_buckets = reply.accepted_loss().outdated_buckets();
  for (int64_t most_up = 0;; co_await runtime.sleep(100ms)) {
    CO_LET(const pb::VolumeStatus status, co_await status_of(client));
    const int64_t up = std::ranges::count_if(status.nodes(), &pb::NodeStatus::up);
    most_up = std::max(most_up, up);
    if (status.serving() && status.health() != pb::VolumeStatus::UNAVAILABLE) {
      if (status.salvaging_buckets() == 0) break;
      // It takes as long as it takes, unless it waits for a node.
      if (up == most_up) deadline = runtime.now() + kTimeToServe;
    }
    if (runtime.now() >= deadline)
      co_return unavailable("the new buckets do not start; see lhrsfs status");
  }
  CO_TRY(co_await client.locator().connect(deadline));
  if (raw(FileId::kRecords) >= client.locator().map().volume().files_size()) co_return Ok{};
  // Nothing knows which keys the record store had, so its losses cannot be marked.
  pb::Access forget;
  forget.mutable_forget_loss();
  co_return co_await client.broadcast(FileId::kRecords, std::move(forget));
}

// A record that is unreadable now may be decoded once all nodes are back.
Task<bool> may_erase_unreadable(Client& client, const Inventory& inventory, FsckOptions options) {
  if (inventory.unreadable.empty() || options.accept_loss) co_return true;
  const auto status = co_await status_of(client);
  co_return status && status->health() == pb::VolumeStatus::OK;
}

// Only a coordinator knows which nodes list any, and the rest of the check needs none.
Task<Status> add_dropped_writes(Client& client, const Inventory& inventory, FsckOptions options,
                                FsckReport& report) {
  const auto status = co_await status_of(client);
  if (!status) co_return Ok{};
  CO_LET(report.dropped,
         co_await find_dropped_writes(client, inventory, *status, options.accept_loss));
  co_return Ok{};
}

void summarize(const Inventory& inventory, FsckReport& report) {
  report.inodes = std::ranges::count_if(
      inventory.files, [](const auto& file) { return file.second.inode.shard_of() == 0; });
  report.blocks = inventory.heads.size();
  for (const auto& [id, blocks] : inventory.blocks) report.blocks += blocks.size();
  for (const FileId file : {FileId::kBlocks, FileId::kNames}) {
    if (const size_t silent = inventory.silent.at(raw(file)).size(); silent > 0) {
      report.unavailable = true;
      report.faults.push_back(
          fmt::format("{} of {} cannot be read", counted(silent, "bucket"), name_of(file)));
    }
  }
}

bool has_given_up(const Inventory& inventory) {
  return std::ranges::any_of(inventory.given_up,
                             [](const auto& buckets) { return !buckets.empty(); });
}

Task<Status> tell_all_buckets(Client& client, pb::Access request) {
  CO_TRY(co_await client.broadcast(FileId::kBlocks, request));
  co_return co_await client.broadcast(FileId::kNames, request);
}

Task<Status> sync_all_buckets(Client& client) {
  pb::Access request;
  request.mutable_sync();
  return tell_all_buckets(client, std::move(request));
}

// Once every loss is marked, a missing record means again that there is none.
Task<Status> conclude(Client& client, bool after_loss) {
  CO_TRY(co_await sync_all_buckets(client));
  pb::Access request;
  request.mutable_forget_loss();
  co_return after_loss ? co_await tell_all_buckets(client, request) : Ok{};
}

}  // namespace

Task<Result<FsckReport>> fsck(Client& client, FsckOptions options) {
  FsckReport report;
  if (options.accept_loss) CO_TRY(co_await give_up_lost_buckets(client, report));
  bool repair = options.repair || options.accept_loss;
  std::set<std::string> seen_before;
  for (int round = 1;; ++round) {
    Catalog catalog(client);
    catalog.transactor().take_lost_for_absent();
    CO_LET(const Inventory inventory, co_await Inventory::take(client, catalog.transactor()));
    const bool complete =
        std::ranges::all_of(inventory.silent, [](const auto& buckets) { return buckets.empty(); });
    repair = repair && co_await may_erase_unreadable(client, inventory, options);
    report.awaits_nodes = options.repair && !repair;
    const std::vector<Fault> faults = find_faults(catalog, inventory);
    std::set<std::string> seen;
    bool again = false;
    report.faults.clear();
    report.damaged.clear();
    for (const Fault& fault : faults) {
      const bool confirmed = !complete || seen_before.contains(fault.text + fault.evidence);
      seen.insert(fault.text + fault.evidence);
      if (!fault.mend) {
        (complete ? report.damaged : report.faults).push_back(fault.text);
      } else if (!confirmed) {
        again |= round == 1 || (repair && (!report.mended.empty() || has_given_up(inventory)));
        if (round == kMostRounds) report.faults.push_back(fault.text);
      } else if (repair && complete && round < kMostRounds) {
        const Status mended = co_await fault.mend();
        if (!mended.is(Code::kConflict)) CO_TRY(mended);
        if (mended) report.mended.push_back(fault.text);
        again = true;
      } else {
        report.faults.push_back(fault.text);
      }
    }
    // A sync after the last look would succeed also if a power cut had just undone a repair.
    if (again && complete && !report.mended.empty()) CO_TRY(co_await sync_all_buckets(client));
    // Decisions of the repairs are removed in the background.
    if (again) co_await client.runtime().sleep(kTimeToPass);
    seen_before = std::move(seen);
    if (again && round < kMostRounds) continue;
    summarize(inventory, report);
    CO_TRY(co_await add_dropped_writes(client, inventory, options, report));
    if (repair && report.faults.empty()) {
      CO_TRY(co_await conclude(client, has_given_up(inventory)));
    } else if (has_given_up(inventory)) {
      report.faults.emplace_back("buckets were given up, and the losses are not all marked yet");
    }
    co_return report;
  }
}

}  // namespace lhrs
