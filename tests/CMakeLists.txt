find_package(GTest REQUIRED)
include(GoogleTest)

add_library(lhrs_test_main STATIC main.cc)
target_link_libraries(lhrs_test_main PUBLIC GTest::gmock GTest::gtest spdlog::spdlog)

# A folder's *_test.cc files make one program.
function(lhrs_tests folder)
  file(GLOB tests CONFIGURE_DEPENDS ${folder}/*_test.cc)
  add_executable(${folder}_tests ${tests})
  target_link_libraries(${folder}_tests PRIVATE lhrs_test_main ${ARGN})
  gtest_discover_tests(${folder}_tests DISCOVERY_MODE PRE_TEST PROPERTIES LABELS ${folder} TIMEOUT 1200 ENVIRONMENT RC_PARAMS=seed=1)
endfunction()

lhrs_library(lhrs_simulator sim lhrs_coordinator lhrs_fsck lhrs_node lhrs_simulated_runtime)
lhrs_tests(sim lhrs_simulator)

find_package(rapidcheck REQUIRED)
lhrs_tests(unit lhrs_planning lhrs_real_runtime lhrs_simulated_runtime lhrs_store lhrs_vfs rapidcheck)
target_compile_definitions(unit_tests PRIVATE LHRS_VECTORS="${CMAKE_CURRENT_SOURCE_DIR}/unit/vectors")

lhrs_library(lhrs_harness system lhrs_cli)
lhrs_tests(system lhrs_harness)
add_dependencies(system_tests lhrsfs lhrsd)

# Benchmarks are built with the tests, and never run by them.
find_package(benchmark REQUIRED)
add_executable(paper_bench bench/paper.cc bench/paper_rig.cc)
target_link_libraries(paper_bench PRIVATE lhrs_harness lhrs_simulator benchmark::benchmark)
add_dependencies(paper_bench lhrsd)
add_executable(scaling_bench bench/scaling.cc)
target_link_libraries(scaling_bench PRIVATE lhrs_simulator)
