#include "common/coding/checksum.h"
#include "fs/admin/restorer.h"
#include "tests/sim/snapshot_checks.h"
#include "tests/sim/workload.h"

namespace lhrs::sim {
namespace {

// One user replaces many records at a time, as a receive or a rollback does, and gives some of that
// up. Each restore checks that the last has left all of its changes or none. The others try to
// write behind its back.
class RestoreWorkload final : public Workload {
 public:
  explicit RestoreWorkload(Cluster& cluster) : Workload(cluster) {}
  ~RestoreWorkload() override { users_ = {}; }

  bool admits_other_writers() const override { return false; }

  Status verify() override {
    crash(0);
    User checker(world_, "checker");
    TRY(delete_all_snapshots(cluster_, checker));
    TRY(cluster_.operator_user().run(cluster_.operator_user().connect()));
    cluster_.operator_user().client.pass_barrier();
    LET(const RecordSet records, checker.run(read_record_set(checker.client, 0)));
    return settle(records);
  }

 private:
  static constexpr uint64_t kNames = 24;

  static Key key(uint64_t index) {
    return {hash_number(index), std::string(index % 3, '\0') + std::to_string(index / 3)};
  }

  Status settle(const RecordSet& found) {
    if (!possible_.contains(found))
      return invalid("a restore has left neither all of its changes nor none");
    possible_ = {found};
    return Ok{};
  }

  Task<Status> work(size_t index) override {
    Client& client = user(index).client;
    CO_TRY(co_await user(index).connect());
    while (!draining()) {
      CO_TRY(co_await (index == 0 ? restore(client) : intrude(client)));
      co_await client.runtime().sleep(world_.up_to(2s));
    }
    co_return Ok{};
  }

  // As a mount would that has slept through the first restore.
  Task<Status> intrude(Client& client) {
    if (!has_begun_) co_return Ok{};
    client.set_barrier(0);
    const Key target = key(world_.below(kNames));
    pb::Write request;
    *request.add_changes()->mutable_key() = to_message(target);
    const auto written =
        co_await client.write(FileId::kBlocks, target.hash, request, {Bytes::copy_of("intruder")});
    co_return written ? invalid("a write has passed a barrier") : Status(Ok{});
  }

  Task<Status> change_some(Restorer& restorer, RecordSet& next) {
    for (uint64_t index = 0; index < kNames; ++index) {
      if (world_.one_in(2)) continue;
      std::string bytes(1 + world_.below(kBlockSize), '\0');
      for (char& byte : bytes) byte = static_cast<char>(world_.random());
      Record record{.key = key(index),
                    .length = static_cast<uint32_t>(bytes.size()),
                    .bytes = Bytes::copy_of(bytes),
                    .absent = world_.one_in(3)};
      next[record.key.name] = bytes;
      if (record.absent) next.erase(record.key.name);
      CO_TRY(co_await restorer.put(FileId::kBlocks, std::move(record)));
    }
    co_return co_await restorer.flush();
  }

  Task<Status> restore(Client& client) {
    Restorer restorer(client);
    Status verdict = Ok{};
    RecordSet before;
    std::optional<RecordSet> after;
    std::optional<pb::Snapshot> result;
    if (snapshots_.size() < 3 && world_.one_in(2)) {
      result.emplace().set_id(world_.random() | 1);
      result->set_name(std::to_string(result->id()));
    }
    const auto replace = [&]() -> Task<Status> {
      has_begun_ = true;
      CO_LET(before, co_await read_record_set(client, restorer.before()));
      verdict = settle(before);
      RecordSet next = before;
      if (!snapshots_.empty() && world_.one_in(3)) {
        const auto& [era, records] =
            *std::next(snapshots_.begin(), world_.below(snapshots_.size()));
        next = records;
        CO_TRY(co_await restorer.go_back_to(era));
      } else {
        CO_TRY(co_await change_some(restorer, next));
      }
      if (world_.one_in(4)) co_return invalid("given up");
      possible_.insert(*(after = next));
      co_return Ok{};
    };
    const Status done = co_await restorer.run(replace, result);
    CO_TRY(verdict);
    if (after && !done.is_in_doubt()) possible_ = {done ? *after : before};
    if (!done || !result || !after) co_return Ok{};
    CO_LET(const pb::Snapshot taken, snapshot_named(client, result->name()));
    snapshots_[taken.era()] = *after;
    co_return Ok{};
  }

  void on_crash(size_t /*user*/) override {}
  void on_black_out(bool /*calm*/) override {}

  std::set<RecordSet> possible_{RecordSet()};
  std::map<uint64_t, RecordSet> snapshots_;  // by era
  bool has_begun_ = false;
};

}  // namespace

std::unique_ptr<Workload> make_restore_workload(Cluster& cluster) {
  return std::make_unique<RestoreWorkload>(cluster);
}

}  // namespace lhrs::sim
