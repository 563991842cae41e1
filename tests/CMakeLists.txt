find_package(GTest REQUIRED)
include(GoogleTest)

add_library(lhrs_test_main STATIC main.cc)
target_link_libraries(lhrs_test_main PUBLIC GTest::gmock GTest::gtest lhrs_runtime)

# Tests run side by side, but for these, which need real processes to answer in time.
set(alone "Hedging.*:Etcd.AMemberThatHangs*")

# A sanitizer makes the seeds about ten times as slow.
set(timeout 1200)
if(LHRS_SANITIZE)
  set(timeout 7200)
endif()

# A folder's *_test.cc files make one program.
function(lhrs_tests folder)
  file(GLOB tests CONFIGURE_DEPENDS ${folder}/*_test.cc)
  add_executable(${folder}_tests ${tests})
  target_link_libraries(${folder}_tests PRIVATE lhrs_test_main ${ARGN})
  set(properties LABELS ${folder} TIMEOUT ${timeout} ENVIRONMENT RC_PARAMS=seed=1)
  gtest_discover_tests(${folder}_tests DISCOVERY_MODE PRE_TEST TEST_FILTER "-${alone}" PROPERTIES ${properties})
  gtest_discover_tests(${folder}_tests DISCOVERY_MODE PRE_TEST TEST_FILTER ${alone} PROPERTIES ${properties} RUN_SERIAL ON)
endfunction()

lhrs_library(lhrs_simulator sim lhrs_admin lhrs_coordinator lhrs_fsck lhrs_node lhrs_simulated_runtime)
lhrs_tests(sim lhrs_simulator lhrs_allocator)
# For scripts/seeds: without the scenarios.
add_executable(seed_tests EXCLUDE_FROM_ALL sim/trial_test.cc)
target_link_libraries(seed_tests PRIVATE lhrs_test_main lhrs_simulator lhrs_allocator)

find_package(rapidcheck REQUIRED)
lhrs_tests(unit lhrs_command lhrs_daemon lhrs_planning lhrs_simulated_runtime lhrs_vfs rapidcheck)
foreach(program sim_tests unit_tests)
  target_compile_definitions(${program} PRIVATE LHRS_VECTORS="${CMAKE_CURRENT_SOURCE_DIR}/unit/vectors")
endforeach()

lhrs_library(lhrs_harness system lhrs_cli)
lhrs_tests(system lhrs_harness lhrs_monitor)
add_dependencies(system_tests lhrsfs lhrsd manuals)
target_compile_definitions(system_tests PRIVATE LHRS_SOURCE="${PROJECT_SOURCE_DIR}" LHRS_BUILD="${PROJECT_BINARY_DIR}")

lhrs_library(lhrs_fuzz_targets fuzz lhrs_cli lhrs_daemon lhrs_simulator)
lhrs_tests(fuzz lhrs_fuzz_targets)
# Compiled also where there is no libFuzzer to link it with.
add_library(lhrs_fuzz_main OBJECT fuzz/main.cc)
target_link_libraries(lhrs_fuzz_main PUBLIC lhrs_fuzz_targets)
if(LHRS_SANITIZE MATCHES fuzzer)
  add_executable(fuzzer)
  target_link_libraries(fuzzer PRIVATE lhrs_fuzz_main)
  target_link_options(fuzzer PRIVATE -fsanitize=fuzzer)
endif()

# Benchmarks are built with the tests, and never run by them.
find_package(benchmark REQUIRED)
add_executable(paper_bench bench/paper.cc bench/paper_rig.cc)
target_link_libraries(paper_bench PRIVATE lhrs_harness lhrs_simulator benchmark::benchmark)
add_dependencies(paper_bench lhrsd)
add_executable(scaling_bench bench/scaling.cc)
target_link_libraries(scaling_bench PRIVATE lhrs_simulator)
add_executable(codes_bench bench/codes.cc)
target_link_libraries(codes_bench PRIVATE lhrs_allocator lhrs_command lhrs_simulator benchmark::benchmark)

# For scripts/lint, and never built. Most of clang-tidy's time goes to the libraries' headers, so it
# gets whole folders as one unit each.
if(CMAKE_UNITY_BUILD)
  foreach(folder common fs server tests/fuzz tests/sim tests/system tests/unit)
    string(MAKE_C_IDENTIFIER lint_${folder} unit)
    file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/${folder}/*.cc)
    add_library(${unit} OBJECT EXCLUDE_FROM_ALL ${sources})
    target_link_libraries(${unit} PRIVATE lhrs_cli lhrs_daemon GTest::gmock)
    target_compile_definitions(${unit} PRIVATE $<TARGET_PROPERTY:unit_tests,COMPILE_DEFINITIONS>
                                               $<TARGET_PROPERTY:system_tests,COMPILE_DEFINITIONS>)
  endforeach()
  target_sources(lint_tests_unit PRIVATE main.cc)
endif()
