// What a daemon reads from its folder. It may give the folder up, and must do nothing worse.
#include "common/coding/checksum.h"
#include "common/command/program.h"
#include "common/runtime/simulated/simulated_disk.h"
#include "fs/cli/volume.h"
#include "fs/metadata/acl.h"
#include "server/daemon/folder.h"
#include "server/store/column/delta_log.h"
#include "server/store/rank_store.h"
#include "tests/fuzz/targets.h"

namespace lhrs::fuzz {
namespace {

enum class Stored : char { kLog, kLogRecord, kRank, kDelta, kIdentity, kManifest, kAcl, kCount };

constexpr uint32_t kPage = 64;
constexpr Place kPlace{ShardId{1}, make_rank(9, 0)};

struct Machine {
  Machine() { disk.attach(process); }

  void run(Task<> task) {
    Scope scope;
    process.enter([&] { scope.spawn(std::move(task)); });
    world.run_until([&] { return scope.empty(); }, 1min);
  }

  void put(const std::string& key, std::string_view value) {
    WriteBatch batch;
    batch.put(key, Bytes::copy_of(value));
    tables.write(batch);
  }

  World world{1};
  SimulatedProcess process{world, "node"};
  SimulatedDisk disk{world};
  Tables tables{process, disk};
};

ShareLayout data_layout() { return {std::move(*make_scheme(default_settings(), {.size = 4}))}; }

// No fuzzer would find the checksum.
std::string as_first_record(std::string_view entries) {
  const std::string rest = keys::with(keys::with("", entries.size()), 0).append(entries);
  return keys::with("", hash_bytes(rest)) + rest;
}

bool replay_log(std::string_view log) {
  Machine machine;
  machine.disk.write_log(1, 0, view_of(log));
  machine.run(machine.tables.open());
  bool any = false;
  for (const char* prefix : {"j", "s"})
    machine.tables.scan_prefix(prefix, [&](auto, auto) { return any = true; });
  return any;
}

bool use_rank(std::string_view stored) {
  Machine machine;
  machine.run(machine.tables.open());
  machine.put(keys::of(kPlace.shard, keys::Kind::kRank, kPlace.rank), stored);
  machine.put(keys::of(kPlace.shard, keys::JournalKind::kDirty, kPlace.rank), "");
  machine.put(keys::of(kPlace.shard, keys::JournalKind::kUnsynced, kPlace.rank), "");
  RankStore ranks(machine.process, machine.disk, machine.tables, kPage);
  pb::RankRecord record = ranks.load(kPlace);
  // The simulated disk has no holes, and would hold all up to a far slot.
  if (record.slot() > kKiB) return false;
  ranks.open_shard(kPlace.shard, data_layout());
  const bool readable = ranks.read(kPlace, record, 0, capacity_of(kPlace.rank)).has_value();
  WriteBatch batch;
  ranks.add(batch, kPlace, record, {0, kPage, Bytes::copy_of(std::string(kPage, 'x'))});
  save_record(batch, kPlace, record);
  machine.tables.write(batch);
  machine.run([](RankStore& store) -> Task<> { co_await store.destager().destage(); }(ranks));
  return readable;
}

bool use_delta(std::string_view stored) {
  Machine machine;
  machine.run(machine.tables.open());
  machine.put(keys::with(keys::of_column(kPlace.shard, keys::JournalKind::kLog, 0), 1), stored);
  RankStore ranks(machine.process, machine.disk, machine.tables, kPage);
  ranks.open_shard(kPlace.shard, data_layout());
  DeltaLog log(machine.tables, kPlace.shard, 0);
  WriteBatch batch;
  if (!log.recover(batch, ranks)) return false;
  machine.tables.write(batch);
  const Delta delta = log.read(DeltaNumber{1});
  require(std::cmp_equal(delta.payloads.size(), delta.message.changes_size()));
  return true;
}

bool use_acl(std::string_view stored) {
  auto acl = Acl::parse(std::string(stored));
  if (!acl || acl->empty()) return false;
  acl->set_permissions(0751);
  require(acl->permissions() == 0751);
  return true;
}

bool run_disk(std::string_view input) try {
  switch (static_cast<Stored>(take_number(input) % raw(Stored::kCount))) {
    case Stored::kLog:
      return replay_log(input);
    case Stored::kLogRecord:
      return replay_log(as_first_record(input));
    case Stored::kRank:
      return use_rank(input);
    case Stored::kDelta:
      return use_delta(input);
    case Stored::kIdentity:
      return static_cast<bool>(check_identity(std::string(input), "node", Keyring({"secret"})));
    case Stored::kManifest:
      return static_cast<bool>(Manifest::parse(std::string(input)));
    default:
      return use_acl(input);
  }
} catch (const DiskFailure&) {
  return false;
}

Corpus disk_corpus() {
  Corpus corpus;
  const auto add = [&](Stored kind, std::string_view bytes) {
    corpus.push_back(raw(kind) + std::string(bytes));
  };
  Machine machine;
  machine.run(machine.tables.open());
  RankStore ranks(machine.process, machine.disk, machine.tables, kPage);
  ranks.open_shard(kPlace.shard, data_layout());
  WriteBatch batch;
  pb::RankRecord record;
  record.add_cells()->set_length(3 * kPage);
  add(Stored::kRank, record.SerializeAsString());
  ranks.add(batch, kPlace, record, {0, kPage, Bytes::copy_of(std::string(size_t{2} * kPage, 'p'))});
  add(Stored::kRank, record.SerializeAsString());

  Delta delta{{}, {Bytes::copy_of("difference")}};
  delta.message.set_number(1);
  delta.message.add_changes()->set_rank(raw(kPlace.rank));
  DeltaLog(machine.tables, kPlace.shard, 0).append(batch, delta, ranks, {});
  add(Stored::kDelta, batch.entries().back().value.text());
  machine.tables.write(batch);
  machine.run(machine.tables.sync());
  machine.put("s", "later");
  add(Stored::kLog, machine.disk.read_log(1).text());

  using namespace std::string_view_literals;
  add(Stored::kLogRecord, "\0\0\2\0\0\0\1s1v\2\0\1\0\0\0\0j"sv);
  add(Stored::kLogRecord, "\0\0\0\0\0\0\0"sv);
  add(Stored::kIdentity,
      "lhrsfs node\nformat 1\nvolume 00 " + to_hex(keyed_hash("secret", "folder")));
  add(Stored::kManifest, R"({"format":1,"port":20000,"nodes":6,"created":true,"drained":[2]})");
  add(Stored::kAcl, "\2\0\0\0\1\0\7\0\0\0\0\0\4\0\5\0\0\0\0\0\x20\0\4\0\0\0\0\0"sv);
  return corpus;
}

}  // namespace

Target disk_target() { return {run_disk, disk_corpus}; }

}  // namespace lhrs::fuzz
