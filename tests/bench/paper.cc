// The experiments of the paper's 6.3, with its sizes. Each is timed on real processes, and its
// messages are counted in the simulator, beside the formula of 6.2.

#include <benchmark/benchmark.h>
#include <spdlog/spdlog.h>

#include "common/addressing/settings.h"
#include "tests/bench/paper_rig.h"
#include "tests/sim/numbered_records.h"

namespace lhrs::bench {
namespace {

constexpr uint32_t kGroupSize = 4;
constexpr size_t kValueSize = 100;
constexpr uint64_t kFileRecords = 125'000;
constexpr uint64_t kSeries = 10'000;
constexpr size_t kInBulk = 64;

Task<Status> await_health(Client& client, pb::VolumeStatus::Health health) {
  const Time deadline = client.runtime().now() + 5min;
  pb::Request request;
  request.mutable_status();
  for (;; co_await client.runtime().sleep(10ms)) {
    CO_LET(const pb::Reply reply, co_await client.locator().ask_coordinator(request, deadline));
    if (reply.status().health() == health && reply.status().serving()) break;
    if (client.runtime().now() > deadline) co_return invalid("the volume does not settle");
  }
  co_return co_await client.locator().connect(deadline);
}

// An experiment returns what one operation has cost.
using Experiment = std::function<double(Rig&)>;

double cost(Rig& rig, Task<Status> task, uint64_t operations) {
  const double before = rig.spent();
  rig.run(std::move(task));
  return (rig.spent() - before) / operations;
}

void measure(benchmark::State& state, uint32_t parity, double formula, const Experiment& experiment,
             uint64_t bucket_size = kGiB) {
  pb::Settings settings = default_settings();
  settings.set_parity(parity);
  settings.set_bucket_size(bucket_size);
  const auto on = [&](std::unique_ptr<Rig> rig) {
    rig->run(await_health(rig->client(), pb::VolumeStatus::OK));
    return experiment(*rig);
  };
  while (state.KeepRunning()) state.SetIterationTime(on(make_real_rig(settings)));
  state.counters["messages"] = on(make_simulated_rig(settings));
  state.counters["formula"] = formula;
}

double messages_of_an_insert(int64_t parity) { return parity == 1 ? 4 : 2 + 3.0 * parity; }

void fill(Rig& rig, uint64_t records) {
  rig.run(sim::put_numbers(rig.client(), 0, records, kInBulk, kValueSize));
}

// Returns the nodes that held the first data buckets.
std::vector<uint32_t> lose_buckets(Rig& rig, uint32_t count) {
  std::vector<uint32_t> nodes(count);
  for (uint32_t bucket = 0; bucket < count; ++bucket) {
    nodes[bucket] = rig.client().locator().map().server_of(FileId::kBlocks, BucketId{bucket})->id();
    rig.lose(nodes[bucket]);
  }
  rig.run(await_health(rig.client(), pb::VolumeStatus::DEGRADED));
  return nodes;
}

void search(benchmark::State& state) {
  measure(state, state.range(0), 2, [&](Rig& rig) {
    fill(rig, kFileRecords);
    return cost(rig, sim::get_numbers(rig.client(), 0, kSeries, state.range(1)), kSeries);
  });
}

void insert(benchmark::State& state) {
  measure(state, state.range(0), messages_of_an_insert(state.range(0)), [&](Rig& rig) {
    return cost(rig, sim::put_numbers(rig.client(), 0, kSeries, state.range(1), kValueSize),
                kSeries);
  });
}

void update(benchmark::State& state) {
  constexpr uint64_t kUpdates = 8000;
  measure(state, state.range(0), messages_of_an_insert(state.range(0)), [&](Rig& rig) {
    fill(rig, kSeries);
    return cost(rig, sim::put_numbers(rig.client(), 0, kUpdates, state.range(1), kValueSize),
                kUpdates);
  });
}

// The file starts with four buckets, so they hold 5,000 records each in place of 10,000.
void create_file(benchmark::State& state) {
  constexpr uint64_t kRecords = 25'000;
  constexpr double kPerBucket = 5000;
  const double each = messages_of_an_insert(state.range(0));
  const double splits = kGroupSize * (1 + kPerBucket / 2 * (2 * each - 1));
  const uint64_t load = kValueSize + default_settings().page_size() / 32;
  measure(
      state, state.range(0), kRecords * each + splits,
      [&](Rig& rig) {
        return cost(rig, sim::put_numbers(rig.client(), 0, kRecords, 1, kValueSize), 1);
      },
      kPerBucket * load);
}

void recover_buckets(benchmark::State& state) {
  constexpr uint32_t kParity = 3;
  const uint32_t lost = state.range(0);
  const double setup = 3 + 2 * kGroupSize + 3 * kParity + 1;
  measure(state, kParity, setup + kFileRecords + (lost - 1.0) * kFileRecords / kGroupSize,
          [&](Rig& rig) {
            fill(rig, kFileRecords);
            for (const uint32_t node : lose_buckets(rig, lost)) rig.start(node);
            return cost(rig, await_health(rig.client(), pb::VolumeStatus::OK), 1);
          });
}

void recover_record(benchmark::State& state) {
  measure(state, 1, 2 + 2 * (kGroupSize - 1), [&](Rig& rig) {
    fill(rig, 50'000 * uint64_t{kGroupSize});
    lose_buckets(rig, 1);
    std::vector<uint64_t> lost;
    for (uint64_t number = 0; lost.size() < kSeries; ++number) {
      if (sim::numbered_key(number).hash % kGroupSize == 0) lost.push_back(number);
    }
    const auto get = [&](uint64_t index) {
      return sim::get_numbers(rig.client(), lost[index], lost[index] + 1, 1);
    };
    return cost(rig, sim::for_numbers(rig.client(), 0, kSeries, 1, get), kSeries);
  });
}

}  // namespace
}  // namespace lhrs::bench

int main(int argc, char** argv) {
  using namespace lhrs::bench;
  spdlog::set_level(spdlog::level::err);
  const auto add = [](const char* name, void (*experiment)(benchmark::State&)) {
    return benchmark::RegisterBenchmark(name, experiment)
        ->UseManualTime()
        ->Iterations(1)
        ->Unit(benchmark::kMillisecond);
  };
  for (const auto& [name, experiment] :
       {std::pair("search", &search), {"insert", &insert}, {"update", &update}}) {
    add(name, experiment)
        ->ArgNames({"k", "at_once"})
        ->ArgsProduct({{0, 1, 2, 3}, {1}})
        ->Args({2, kInBulk});
  }
  add("create_file", create_file)->ArgName("k")->DenseRange(0, 3);
  add("recover_buckets", recover_buckets)->ArgName("lost")->DenseRange(1, 3);
  add("recover_record", recover_record);
  benchmark::Initialize(&argc, argv);
  benchmark::RunSpecifiedBenchmarks();
}
