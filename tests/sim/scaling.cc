#include "tests/sim/scaling.h"

#include "tests/sim/numbered_records.h"

namespace lhrs::sim {
namespace {

constexpr size_t kScaledRecord = 30;
// At four fifths of a bucket's size, with the weight of their keys.
constexpr double kRecordsPerBucket = 6.25;

pb::Settings scaled_settings() {
  pb::Settings settings = tiny_settings(4, 1);
  settings.set_bucket_size(kBlockSize);
  settings.set_max_parity(4);
  return settings;
}

}  // namespace

GrowingVolume::GrowingVolume() : cluster_(world_, scaled_settings(), 5) {}

Result<pb::VolumeStatus> GrowingVolume::await_rest() {
  const Time deadline = world_.now() + 2h;
  for (int calm = 0; world_.now() < deadline;) {
    world_.run_until([] { return false; }, 1s);
    LET(const pb::VolumeStatus status, cluster_.status());
    calm = status.work().empty() && status.health() == pb::VolumeStatus::OK ? calm + 1 : 0;
    if (calm == 2) return status;
  }
  return invalid("the volume does not come to rest");
}

Result<GrowingVolume::Messages> GrowingVolume::count_messages(const TrafficMeter& meter,
                                                              uint64_t keys, int rounds,
                                                              Duration pause) {
  Messages each;
  for (double* tally : {&each.search, &each.update}) {
    uint64_t before = 0;
    // The first round opens the connections.
    for (int round = 0; round <= rounds; ++round) {
      if (round == 1) before = meter.messages;
      TRY(user_.run(tally == &each.search ? get_numbers(user_.client, 0, keys, 1)
                                          : put_numbers(user_.client, 0, keys, 1, kScaledRecord)));
      world_.run_until([] { return false; }, pause);
    }
    *tally = static_cast<double>(meter.messages - before) / keys / rounds;
  }
  return each;
}

Status GrowingVolume::follow_images(Figures& figures) {
  constexpr int kClients = 10;
  Client& client = user_.client;
  const auto image = [&] { return client.image(FileId::kBlocks).buckets(); };
  for (int turn = 0; turn < kClients; ++turn) {
    client.set_image(FileId::kBlocks, cluster_.settings().group_size());
    while (image() < figures.buckets) {
      // A key that the image addresses rightly changes nothing, so only the others are sent.
      const uint64_t number = world_.random();
      const Key key = numbered_key(number);
      if (client.image(FileId::kBlocks).address(key.hash) ==
          FileImage(1, figures.buckets).address(key.hash))
        continue;
      pb::Read request;
      request.add_names(key.name);
      LET(const Found found, user_.run(client.read(FileId::kBlocks, key.hash, std::move(request))));
      if (found.hops == 0) return invalid("a wrongly addressed request was not forwarded");
      figures.most_forwards = std::max(figures.most_forwards, found.hops);
      figures.adjustments += 1.0 / kClients;
    }
  }
  return Ok{};
}

Result<GrowingVolume::Figures> GrowingVolume::grow(uint32_t nodes, uint32_t buckets) {
  const TrafficMeter meter(world_);
  while (cluster_.machines() <= nodes) cluster_.add_machine();
  TRY(user_.run(user_.connect()));
  const uint64_t first = std::exchange(records_, buckets * kRecordsPerBucket * 1.03);
  TRY(user_.run(put_numbers(user_.client, first, records_, 64, kScaledRecord), 1h));
  LET(const pb::VolumeStatus status, await_rest());
  TRY(user_.run(user_.connect()));

  Figures figures{status.files(0).data_buckets(), status.files(0).intended_parity(),
                  status.least_parity()};
  const std::pair before{meter.coordinator_messages, meter.coordinator_bytes};
  world_.run_until([] { return false; }, 2s);
  figures.coordinator_messages = (meter.coordinator_messages - before.first) / 2.0;
  figures.coordinator_bytes = (meter.coordinator_bytes - before.second) / 2.0;
  LET(figures.busy, count_messages(meter, 8, 200, 0s));
  LET(figures.lone, count_messages(meter, 1, 4, 2s));
  TRY(follow_images(figures));
  TRY(user_.run(get_numbers(user_.client, 0, records_, 64), 1h));
  for (const auto& [node, peers] : meter.peers) {
    figures.peers += static_cast<double>(peers.size()) / nodes;
    figures.most_peers = std::max(figures.most_peers, peers.size());
  }
  return figures;
}

}  // namespace lhrs::sim
